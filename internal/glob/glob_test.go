package glob

import "testing"

func TestOnlyAStarIsSpecial(t *testing.T) {
	for _, tc := range []struct {
		pattern string
		text    string
		want    bool
	}{
		{"*@example.com", "ada@example.com", true},
		{"*@example.com", "ada@example.com.evil.test", false},
		{"*@example.com", "ada@exampleXcom", false},
		{"a*a", "a", false},
		{"a*b*c", "a-c-b-c", true},
		{"*", "", true},
		{"a?", "ab", false},
	} {
		if got := New(tc.pattern).Matches(tc.text); got != tc.want {
			t.Errorf("%q on %q: got %v", tc.pattern, tc.text, got)
		}
	}
}

func TestLowerASCIILeavesTheKelvinSignAlone(t *testing.T) {
	if got := LowerASCII("Ada@\u212Aey.COM"); got != "ada@\u212Aey.com" {
		t.Errorf("got %q", got)
	}
}
