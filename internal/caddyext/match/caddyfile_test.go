package match

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// parseToJSON runs Parse on "match " followed by text, and returns the resulting matcher set as
// JSON.
func parseToJSON(text string) (string, error) {
	tokens, err := caddyfile.Tokenize([]byte("match "+text), "Caddyfile")
	if err != nil {
		return "", err
	}
	d := caddyfile.NewDispenser(tokens)
	d.Next()
	set, err := Parse(d)
	if err != nil {
		return "", err
	}
	data, err := json.Marshal(set)
	return string(data), err
}

// jsonByCaddyfile maps the text after "match" to the JSON that Parse must produce. It also seeds
// the fuzz test.
var jsonByCaddyfile = map[string]string{
	"method GET POST":                        `{"method":["GET","POST"]}`,
	"`1 == 1`":                               `{"expression":"1 == 1"}`,
	"{\nmethod GET\npath /a\nmethod POST\n}": `{"method":["GET"],"not":[{"not":[{"method":["POST"]}]}],"path":["/a"]}`,
	"not {\nmethod GET\nmethod POST\n}":      `{"not":[{"method":["GET","POST"]}]}`,
	"{\nurl_pattern /a {\nignore_case\n}\n}": `{"url_pattern":{"pattern":"/a","ignore_case":true}}`,
	"vars a file \"client_ip\" 10.0.0.0/8":   `{"vars":{"a":["file","client_ip","10.0.0.0/8"]}}`,
}

func TestParseRequiresEveryLineToMatch(t *testing.T) {
	for text, want := range jsonByCaddyfile {
		if got, err := parseToJSON(text); got != want {
			t.Errorf("%q: got %s and %v", text, got, err)
		}
	}
}

func FuzzParseGivesAnErrorOrJSON(f *testing.F) {
	for text := range jsonByCaddyfile {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := parseToJSON(text); err == nil && !strings.HasPrefix(got, "{") {
			t.Errorf("got %s", got)
		}
	})
}
