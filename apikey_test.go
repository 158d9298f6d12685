package mcpauth

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

func numberedAPIKey(n int) string { return fmt.Sprintf("%s%052d", token.APIKeyPrefix, n) }

func numberedAPIKeyHash(n int) string { return fmt.Sprintf("%x", token.Sum(numberedAPIKey(n))) }

func blockWithAPIKeys(count int) string {
	var text strings.Builder
	text.WriteString("mcp_auth {\nresource " + testResource + "\nissuer " + testIssuer + "\nscopes a\nsecret 0123456789abcdef\n")
	for n := range count {
		fmt.Fprintf(&text, "api_key job-%d {\nsha256 %s\nscopes a\nclaim team ci\nexpires 2999-01-01\n}\n", n, numberedAPIKeyHash(n))
	}
	return text.String() + "}"
}

// loadBlock goes from a Caddyfile through JSON, as Caddy does.
func loadBlock(t testing.TB, ctx caddy.Context, text string) *Handler {
	parsed := new(Handler)
	if err := parsed.UnmarshalCaddyfile(caddyfile.NewTestDispenser(text)); err != nil {
		t.Fatal(err)
	}
	raw, err := json.Marshal(parsed)
	if err != nil {
		t.Fatal(err)
	}
	module, err := ctx.LoadModuleByID("http.handlers.mcp_auth", raw)
	if err != nil {
		t.Fatal(err)
	}
	return module.(*Handler)
}

func TestAPIKeyClaimKeepsTheJSONTypeItIsWrittenIn(t *testing.T) {
	for words, want := range map[string]string{
		`ci`: `"ci"`, `a b`: `["a","b"]`, `["a&b"]`: `["a&b"]`, `true`: `true`, `"true"`: `"true"`, `100 2.5 x`: `[100,2.5,"x"]`, `null`: `"null"`,
		`007`: `"007"`, `1.0`: `"1.0"`, `1e5`: `"1e5"`, `12345678901234567891`: `"12345678901234567891"`, `"a \" b"`: `"a \" b"`,
	} {
		k, d := new(APIKey), caddyfile.NewTestDispenser("claim x "+words)
		d.Next()
		if err := k.parseClaim(d); err != nil || string(k.Claims["x"]) != want {
			t.Errorf("%s: got %s and %v, want %s", words, k.Claims["x"], err, want)
		}
	}
}

// Whatever type a key's claim gets, a claim line with the same word must accept it.
func FuzzAPIKeyClaimReadsAsWritten(f *testing.F) {
	for _, word := range []string{"ci", "true", "-0", "1e400", `["a"]`, `{"a":1}`, `"a"`} {
		f.Add(word)
	}
	f.Fuzz(func(t *testing.T, word string) {
		value := rawjson.Value(claimValue(caddyfile.Token{Text: word}))
		if !json.Valid(value) || value.String() != string([]rune(word)) && string(value) != word {
			t.Errorf("%q became %s", word, value)
		}
	})
}

func TestAPIKeyExpiryDateMeansStartOfDayInUTC(t *testing.T) {
	for written, want := range map[string]string{"2030-01-31": "2030-01-31T00:00:00Z", "2030-01-31T18:00:00+01:00": "2030-01-31T17:00:00Z"} {
		if got, err := (&APIKey{Expires: written}).expiry(); err != nil || got.UTC().Format(time.RFC3339) != want {
			t.Errorf("%s: got %s and %v", written, got, err)
		}
	}
}

// The parser checks the block after each of its lines, which must not take in the keys so far.
func TestLoadingAPIKeysAllocatesLinearly(t *testing.T) {
	ctx := newContext(t)
	perKey := func(count int) float64 {
		text := blockWithAPIKeys(count)
		return testing.AllocsPerRun(1, func() { _ = loadBlock(t, ctx, text).Cleanup() }) / float64(count)
	}
	if few, many := perKey(100), perKey(1000); many > 1.5*few {
		t.Errorf("%v allocations for each of 100 keys, and %v for each of 1,000", few, many)
	}
}

func BenchmarkLoadAPIKeys(b *testing.B) {
	for _, count := range []int{1000, 10000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			ctx, text := newContext(b), blockWithAPIKeys(count)
			for b.Loop() {
				_ = loadBlock(b, ctx, text).Cleanup()
			}
		})
	}
}

func BenchmarkAPIKey(b *testing.B) {
	next := caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
		w.WriteHeader(http.StatusOK)
		return nil
	})
	// Both are loaded throughout, or the smaller heap would be collected more often, and flatter the larger.
	blocks := map[int]*Handler{}
	for _, count := range []int{1, 10000} {
		blocks[count] = loadBlock(b, newContext(b), blockWithAPIKeys(count))
		b.Cleanup(func() { _ = blocks[count].Cleanup() })
	}
	for _, tc := range []struct{ keys, used int }{{1, 1}, {10000, 1}, {10000, 10000}} {
		b.Run(fmt.Sprintf("%d_of_%d", tc.used, tc.keys), func(b *testing.B) {
			h, server := blocks[tc.keys], new(caddyhttp.Server)
			prepare := func(n int) func() {
				w, r := &statusRecorder{header: http.Header{}}, httptest.NewRequest(http.MethodGet, testResource, nil)
				r.Header.Set("Authorization", "Bearer "+numberedAPIKey(tc.keys-1-n%tc.used))
				r = caddyhttp.PrepareRequest(r, caddy.NewReplacer(), w, server)
				return func() {
					if err := h.ServeHTTP(w, r, next); err != nil || w.status != http.StatusOK {
						b.Fatal(w.status, err)
					}
				}
			}
			for n := range tc.used {
				prepare(n)()
			}
			calls := make([]func(), 256)
			b.ResetTimer()
			for i := 0; i < b.N; i++ {
				if i%len(calls) == 0 {
					b.StopTimer()
					for j := range calls {
						calls[j] = prepare(i + j)
					}
					b.StartTimer()
				}
				calls[i%len(calls)]()
			}
		})
	}
}
