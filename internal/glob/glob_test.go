package glob

import "testing"

func TestOnlyAStarIsSpecial(t *testing.T) {
	for _, c := range []struct {
		pattern, text string
		want          bool
	}{
		{"*@example.com", "ada@example.com", true},
		{"*@example.com", "ada@example.com.evil.test", false},
		{"*@example.com", "ada@exampleXcom", false},
		{"a*a", "a", false},
		{"a*b*c", "a-c-b-c", true},
		{"*", "", true},
		{"a?", "ab", false},
	} {
		if got := New(c.pattern).Matches(c.text); got != c.want {
			t.Errorf("%q on %q: got %v", c.pattern, c.text, got)
		}
	}
}

func TestLowerASCIILeavesTheKelvinSignAlone(t *testing.T) {
	if got := LowerASCII("Ada@\u212Aey.COM"); got != "ada@\u212Aey.com" {
		t.Errorf("got %q", got)
	}
}
