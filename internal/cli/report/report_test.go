package report

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestOnlyAFailureFailsAReport(t *testing.T) {
	for status, ok := range map[Status]bool{Pass: true, Warning: true, Failure: false} {
		if New("", []Step{{Status: Pass}, {Status: status}}).OK != ok {
			t.Errorf("%s: want %v", status, ok)
		}
	}
}

func FuzzTextCannotDriveATerminal(f *testing.F) {
	f.Add("\x1b[2J\r\npass \u009b\u202e\U000e0001\xff'")
	f.Fuzz(func(t *testing.T, hostile string) {
		r := New(hostile, []Step{{Name: hostile, Status: Failure, Received: "x" + hostile}})
		var text, asJSON strings.Builder
		if r.WriteText(&text) != nil || r.WriteJSON(&asJSON) != nil || strings.Count(text.String(), "\n") != 3 {
			t.Fatalf("%q", text.String())
		}
		if strings.ContainsFunc(text.String()+asJSON.String(), func(c rune) bool { return c != '\n' && !unicode.IsPrint(c) }) {
			t.Fatalf("%q %q", text.String(), asJSON.String())
		}
		var back Report
		if err := json.Unmarshal([]byte(asJSON.String()), &back); err != nil || utf8.ValidString(hostile) && back.URL != hostile {
			t.Fatalf("%v: %q", err, back.URL)
		}
	})
}
