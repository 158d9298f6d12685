package rawjson

import (
	"bytes"
	"hash/maphash"
	"math/bits"
)

const (
	maxPairwiseNames = 12       // up to this many are compared in pairs
	maxPooledNames   = 64 << 10 // room for more is not kept for the next Reader
)

// nameSeed keeps a caller from choosing names that collide.
var nameSeed = maphash.MakeSeed()

// nameStack finds duplicates. It does so when an object ends, since its table then need never grow.
type nameStack struct {
	entries []memberName // of all the open objects, outermost first
	maxLen  int          // that open has held
	table   []uint32
}

type memberName struct {
	text   []byte
	offset int
}

// grow doubles a full list, unless the innermost object already has a duplicate: or one short name, repeated, would fill memory.
func (n *nameStack) grow(outer int) (at int, found bool) {
	if at, found = n.findDuplicate(n.entries[outer:]); !found {
		n.entries = append(make([]memberName, 0, max(2*len(n.entries), 32)), n.entries...)
	}
	return at, found
}

// closeObject forgets all but the outer objects' names, and returns the offset of a duplicate among the rest.
func (n *nameStack) closeObject(outer int) (at int, found bool) {
	own := n.entries[outer:]
	n.entries, n.maxLen = n.entries[:outer], max(n.maxLen, len(n.entries))
	return n.findDuplicate(own)
}

func (n *nameStack) findDuplicate(own []memberName) (at int, found bool) {
	if len(own) > maxPairwiseNames {
		return n.findDuplicateByHash(own)
	}
	for i := 1; i < len(own); i++ {
		for j := range i {
			if bytes.Equal(own[i].text, own[j].text) {
				return own[i].offset, true
			}
		}
	}
	return 0, false
}

// findDuplicateByHash uses a table that is at most half full. A slot is 0, or one more than an index of own.
func (n *nameStack) findDuplicateByHash(own []memberName) (at int, found bool) {
	size := 2 << bits.Len(uint(len(own)))
	n.table = append(n.table[:0], make([]uint32, size)...)
	table, mask := n.table, uint64(size-1)
	for i := range own {
		slot := maphash.Bytes(nameSeed, own[i].text) & mask
		for ; table[slot] != 0; slot = (slot + 1) & mask {
			if bytes.Equal(own[i].text, own[table[slot]-1].text) {
				return own[i].offset, true
			}
		}
		table[slot] = uint32(i + 1)
	}
	return 0, false
}

// cleared returns the room without its names, so that the pool keeps no body alive.
func (n *nameStack) cleared() nameStack {
	most := max(n.maxLen, len(n.entries))
	if most > maxPooledNames {
		return nameStack{}
	}
	clear(n.entries[:most])
	return nameStack{entries: n.entries[:0], table: n.table}
}
