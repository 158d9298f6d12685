package rawjson

import (
	"bytes"
	"unicode"
	"unicode/utf8"
)

// CouldBeReadAs reports whether some JSON parser could take a member's name for key: a parser that
// ignores case, one that ends a string at a NUL, or one that drops NULs. Callers use it to find the
// members that an upstream or a client might read in place of the one that was checked.
func CouldBeReadAs(name []byte, key string) bool {
	for len(name) > 0 {
		nameRune, nameSize := utf8.DecodeRune(name)
		name = name[nameSize:]
		if nameRune == 0 {
			if key == "" {
				return true // A parser that stops at this NUL has read exactly the key.
			}
			continue
		}

		keyRune, keySize := utf8.DecodeRuneInString(key)
		if keySize == 0 || foldRune(nameRune) != foldRune(keyRune) {
			return false
		}
		key = key[keySize:]
	}
	return key == ""
}

// FoldName returns a form of a member's name that is the same for all names that differ only by
// case, or by what follows a NUL. It serves as a map key to detect such names.
func FoldName(name []byte) string {
	name, _, _ = bytes.Cut(name, []byte{0})
	return string(bytes.Map(foldRune, name))
}

// foldRune maps all cases of a letter to one rune. Converting to upper case and then to lower case
// also unifies the Turkish forms of i, as Java does and Unicode's simple folding does not.
func foldRune(r rune) rune { return unicode.ToLower(unicode.ToUpper(r)) }
