package report

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestOnlyAFailureFailsAReport(t *testing.T) {
	for status, wantOK := range map[Status]bool{Pass: true, Warning: true, Failure: false} {
		if New("", []Step{{Status: Pass}, {Status: status}}).OK != wantOK {
			t.Errorf("%s: want %v", status, wantOK)
		}
	}
}

func FuzzUntrustedTextCannotControlATerminal(f *testing.F) {
	f.Add("\x1b[2J\r\npass \u009b\u202e\U000e0001\xff'")
	f.Fuzz(func(t *testing.T, hostile string) {
		original := New(hostile, []Step{{Name: hostile, Status: Failure, Received: "x" + hostile}})
		var asText, asJSON strings.Builder
		if err := original.WriteText(&asText); err != nil {
			t.Fatal(err)
		}
		if err := original.WriteJSON(&asJSON); err != nil {
			t.Fatal(err)
		}

		// The three lines are the URL, the step and the summary.
		if strings.Count(asText.String(), "\n") != 3 {
			t.Fatalf("%q", asText.String())
		}
		isUnprintable := func(char rune) bool { return char != '\n' && !unicode.IsPrint(char) }
		if strings.ContainsFunc(asText.String()+asJSON.String(), isUnprintable) {
			t.Fatalf("%q %q", asText.String(), asJSON.String())
		}

		var decoded Report
		if err := json.Unmarshal([]byte(asJSON.String()), &decoded); err != nil {
			t.Fatal(err)
		}
		if utf8.ValidString(hostile) && decoded.URL != hostile {
			t.Fatalf("the URL was decoded as %q", decoded.URL)
		}
	})
}
