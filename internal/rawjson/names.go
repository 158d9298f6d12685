package rawjson

import (
	"bytes"
	"hash/maphash"
	"math/bits"
)

const (
	fewNames     = 12       // up to this many are compared in pairs
	maxKeptNames = 64 << 10 // room for more is not kept for the next Reader
)

// nameSeed keeps a caller from choosing names that collide.
var nameSeed = maphash.MakeSeed()

// names finds duplicates. It does so when an object ends, since its table then need never grow.
type names struct {
	open  []name // of all the open objects, outermost first
	most  int    // that open has held
	table []uint32
}

type name struct {
	text []byte
	at   int
}

// makeRoom doubles a full list, unless the innermost object already has a duplicate: or one short name, repeated, would fill memory.
func (n *names) makeRoom(outer int) (at int, found bool) {
	if at, found = n.duplicate(n.open[outer:]); !found {
		n.open = append(make([]name, 0, max(2*len(n.open), 32)), n.open...)
	}
	return at, found
}

// closeObject forgets all but the outer objects' names, and returns the offset of a duplicate among the rest.
func (n *names) closeObject(outer int) (at int, found bool) {
	own := n.open[outer:]
	n.open, n.most = n.open[:outer], max(n.most, len(n.open))
	return n.duplicate(own)
}

func (n *names) duplicate(own []name) (at int, found bool) {
	if len(own) > fewNames {
		return n.duplicateAmongMany(own)
	}
	for i := 1; i < len(own); i++ {
		for j := range i {
			if bytes.Equal(own[i].text, own[j].text) {
				return own[i].at, true
			}
		}
	}
	return 0, false
}

// duplicateAmongMany uses a table that is at most half full. A slot is 0, or one more than an index of own.
func (n *names) duplicateAmongMany(own []name) (at int, found bool) {
	size := 2 << bits.Len(uint(len(own)))
	n.table = append(n.table[:0], make([]uint32, size)...)
	table, mask := n.table, uint64(size-1)
	for i := range own {
		slot := maphash.Bytes(nameSeed, own[i].text) & mask
		for ; table[slot] != 0; slot = (slot + 1) & mask {
			if bytes.Equal(own[i].text, own[table[slot]-1].text) {
				return own[i].at, true
			}
		}
		table[slot] = uint32(i + 1)
	}
	return 0, false
}

// emptied returns the room without its names, so that the pool keeps no body alive.
func (n *names) emptied() names {
	most := max(n.most, len(n.open))
	if most > maxKeptNames {
		return names{}
	}
	clear(n.open[:most])
	return names{open: n.open[:0], table: n.table}
}
