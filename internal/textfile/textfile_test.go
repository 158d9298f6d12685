package textfile

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func TestEachEncodingAndLineEndingDecodesToTheSameText(t *testing.T) {
	for _, saved := range []string{
		"a\né", "\uFEFFa\r\né\r\n", " a\ré\n\n", "\uFEFFa\n\uFEFFé",
		"\xff\xfea\x00\r\x00\n\x00\xe9\x00", "\xfe\xff\x00a\x00\n\x00\xe9", "a\x00\n\x00\xe9\x00", "\xff\xfea\x00\n\x00\xe9\x00\n",
	} {
		if got, err := Decode(strings.NewReader(saved)); got != "a\né" || err != nil {
			t.Errorf("%q gave %q, %v", saved, got, err)
		}
	}
}

func TestUnreadableInputGivesAnErrorThatNamesTheCause(t *testing.T) {
	for saved, cause := range map[string]string{
		"caf\xe9":                       "not UTF-8",
		"\xff\xfe\x00\x00a\x00\x00\x00": "not UTF-8", // UTF-32
		"\xff\xfea\x00b":                "broken UTF-16",
		"\xff\xfe\x00\xd8":              "broken UTF-16",
		strings.Repeat("a", MaxSize+1):  "larger than 1 MiB",
	} {
		if _, err := Decode(strings.NewReader(saved)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.20q gave %v, want %s", saved, err, cause)
		}
	}
	if _, err := Read(t.TempDir()); err == nil || !strings.Contains(err.Error(), "not a regular file") {
		t.Errorf("a folder gave %v", err)
	}
}

func FuzzDecodeGivesCleanText(f *testing.F) {
	f.Add("\xff\xfea\x00\r\x00\n\x00")
	f.Add("\uFEFFa\r\n")
	f.Fuzz(func(t *testing.T, saved string) {
		text, err := Decode(strings.NewReader(saved))
		if err != nil {
			return
		}
		again, err := Decode(strings.NewReader(text))
		if !utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00\uFEFF") || again != text || err != nil {
			t.Fatalf("gave %q, and then %q, %v", text, again, err)
		}
	})
}
