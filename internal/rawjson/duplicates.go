package rawjson

import (
	"bytes"
	"hash/maphash"
	"math/bits"
)

const (
	// maxPairwiseNames is the most names that are compared in pairs instead of being hashed.
	maxPairwiseNames = 12
	// minStackCapacity is the capacity with which a nameStack starts.
	minStackCapacity = 32
	// maxPooledNames is the most names that a nameStack can have held and still be reused.
	maxPooledNames = 64 << 10
)

// nameSeed is random, so that a client can't choose names whose hashes collide.
var nameSeed = maphash.MakeSeed()

// nameStack finds duplicate member names for a Reader in Strict mode. It checks an object's names
// when the object ends, since their number is then known and the hash table never has to grow.
//
// Its methods take firstIndex, the position in entries of the innermost open object's first name.
type nameStack struct {
	// entries has the names read so far in all the open objects, outermost object first.
	entries []memberName
	// maxLen is the greatest length that entries had when an object ended.
	maxLen int
	// table is the hash table of findDuplicateByHash, kept for reuse.
	table []uint32
}

// memberName is an unescaped name, with its offset in the input for an error message.
type memberName struct {
	text   []byte
	offset int
}

// grow doubles the capacity of a full stack. If the innermost object already has a duplicate name,
// grow returns that name's offset and does not grow the stack, because one short name, repeated,
// could otherwise fill memory.
func (s *nameStack) grow(firstIndex int) (duplicateOffset int, found bool) {
	if offset, found := s.findDuplicate(s.entries[firstIndex:]); found {
		return offset, true
	}
	grown := make([]memberName, 0, max(2*len(s.entries), minStackCapacity))
	s.entries = append(grown, s.entries...)
	return 0, false
}

// closeObject pops the innermost object's names, and returns the offset of a duplicate among them.
func (s *nameStack) closeObject(firstIndex int) (duplicateOffset int, found bool) {
	names := s.entries[firstIndex:]
	s.maxLen = max(s.maxLen, len(s.entries))
	s.entries = s.entries[:firstIndex]
	return s.findDuplicate(names)
}

// findDuplicate returns the offset of the first name that equals an earlier one.
func (s *nameStack) findDuplicate(names []memberName) (offset int, found bool) {
	if len(names) > maxPairwiseNames {
		return s.findDuplicateByHash(names)
	}
	for i := 1; i < len(names); i++ {
		for j := range i {
			if bytes.Equal(names[i].text, names[j].text) {
				return names[i].offset, true
			}
		}
	}
	return 0, false
}

// findDuplicateByHash is findDuplicate in linear time, for many names. It uses a table with linear
// probing that is at most half full. A slot is 0 if empty, and otherwise an index into names plus 1.
func (s *nameStack) findDuplicateByHash(names []memberName) (offset int, found bool) {
	size := 2 << bits.Len(uint(len(names)))
	s.table = append(s.table[:0], make([]uint32, size)...)
	table := s.table
	mask := uint64(size - 1)

	for i := range names {
		slot := maphash.Bytes(nameSeed, names[i].text) & mask
		for ; table[slot] != 0; slot = (slot + 1) & mask {
			if bytes.Equal(names[i].text, names[table[slot]-1].text) {
				return names[i].offset, true
			}
		}
		table[slot] = uint32(i + 1)
	}
	return 0, false
}

// cleared returns an empty stack that reuses this one's memory, unless that has grown too large. It
// erases the names, which point into the input, so that the pool does not keep a body in memory.
func (s *nameStack) cleared() nameStack {
	used := max(s.maxLen, len(s.entries))
	if used > maxPooledNames {
		return nameStack{}
	}
	clear(s.entries[:used])
	return nameStack{entries: s.entries[:0], table: s.table}
}
