package oauth

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	whatwg "github.com/nlnwa/whatwg-url/url"
)

var redirectURICases = map[string]bool{
	"http://localhost:6274/cb": true, "http://[::1]:1/cb": true, "http://127.0.0.1": true, "https://app.example.com/cb?tenant=1": true,
	"cursor://anysphere.cursor-mcp/oauth/callback": true, "com.example.app:/cb": true,

	"http://app.example.com/cb": false, "http://localhost.example.com/cb": false, "http://127.0.0.2/cb": false, "http://localhost@example.com/": false,
	"https://user@app.example.com/": false, "https://app.example.com/#": false, "https://app.example.com/a/../b": false, "https://app.example.com/a/%2e%2E/b": false,
	"https://app.example.com/a/..;/b": false, "https://app.example.com/a/..%2fb": false, `https://app.example.com\@evil.example/`: false, "https:/app.example.com/": false,
	"https://2130706433/": false, "https://0x7f.1/": false, "https://192.0.2.010/": false, "https://192.0.2.1/": true,
	"https://app.example.com./": false, "https://app.example.com:65536/": false, "https://app%2eexample.com/": false, "https://exämple.com/": false,
	"https://app.example.com/?code=x": false, "https://app.example.com/\n": false, " https://app.example.com/": false, "//app.example.com/": false,
	"javascript://x/%0aalert(1)": false, "JavaScript:/x": false, "data:/x": false, "file:///etc/passwd": false, "ms-msdt:/id": false, "urn:ietf:wg:oauth:2.0:oob": false,
	"https://app.example.com/" + strings.Repeat("a", MaxURILength): false,
}

func TestParseRedirectURIAcceptsOnlySafeURIs(t *testing.T) {
	for uri, want := range redirectURICases {
		if _, err := ParseRedirectURI(uri); (err == nil) != want {
			t.Errorf("%q: %v", uri, err)
		}
	}
}

func TestRedirectURIsMatchExactlyExceptForALoopbackPort(t *testing.T) {
	registered := []string{"http://127.0.0.1:1/cb", "http://[::1]/cb", "https://app.example.com/cb"}
	for uri, want := range map[string]bool{
		"http://127.0.0.1:2/cb": true, "http://127.0.0.1/cb": true, "http://[::1]:2/cb": true, "https://app.example.com/cb": true,
		"http://localhost:1/cb": false, "http://127.0.0.1:1/cb/": false, "http://127.0.0.1:1/cb?x": false, "https://127.0.0.1:1/cb": false,
		"https://app.example.com:443/cb": false, "https://APP.example.com/cb": false, "http://127.0.0.1:1@evil.example/cb": false,
	} {
		if MatchesRedirectURI(registered, uri) != want {
			t.Errorf("%s: want %v", uri, want)
		}
	}
}

func FuzzBrowsersParseAnAcceptedRedirectURIAsWeDo(f *testing.F) {
	for uri := range redirectURICases {
		f.Add(uri, "a b&c=\xff#")
	}
	f.Fuzz(func(t *testing.T, uri, state string) {
		u, err := ParseRedirectURI(uri)
		if err != nil {
			return
		}
		seen, err := whatwg.Parse(AuthorizationResponseURL(uri, "https://issuer.example.com", state, url.Values{"code": {"c"}}))
		if err != nil {
			return // it goes nowhere
		}
		query, _ := url.ParseQuery(seen.Query())
		sameHost := strings.EqualFold(seen.Hostname(), u.Hostname()) || seen.IsIPv6() && strings.HasPrefix(u.Host, "[")
		if seen.Scheme() != u.Scheme || !sameHost || query.Get("state") != state || !slices.Equal(query["code"], []string{"c"}) {
			t.Fatalf("%q leads a browser to %s", uri, seen)
		}
	})
}

func FuzzParsedClientMetadataIsLimitedAndSanitized(f *testing.F) {
	f.Add([]byte(`{"client_name":" a\u202e\n b","redirect_uris":["javascript:/x",7,"http://localhost/cb"],"grant_types":["authorization_code","x"]}`))
	f.Add([]byte(`{"client_name":"` + strings.Repeat("é", 99) + `","redirect_uris":"http://localhost/cb","token_endpoint_auth_methods_supported":["none"]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := ParseClient(data)
		if err != nil {
			return
		}
		unsafe := func(uri string) bool { _, err := ParseRedirectURI(uri); return err != nil }
		hidden := func(r rune) bool { return unicode.In(r, unicode.C) }
		if len(c.Name) > maxNameBytes || !utf8.ValidString(c.Name) || strings.ContainsFunc(c.Name, hidden) ||
			len(c.RedirectURIs) == 0 || len(c.RedirectURIs) > maxRedirectURIs || slices.ContainsFunc(c.RedirectURIs, unsafe) {
			t.Fatalf("%+v", c)
		}
	})
}

func FuzzARepeatedParameterIsDetected(f *testing.F) {
	f.Add("client_id=a&client_id=&x=1&x=2", "Basic YTpi")
	f.Add("client_id=a&client%5Fid=b", "")
	f.Fuzz(func(t *testing.T, encoded, authorization string) {
		p, err := ParseParams(encoded)
		if err != nil {
			return
		}
		all, _ := url.ParseQuery(encoded)
		sent := slices.DeleteFunc(all["client_id"], func(value string) bool { return value == "" })
		id, _, err := ClientCredentials(&http.Request{Header: http.Header{"Authorization": {authorization}}}, p)
		if len(sent) > 1 && p.Repeated == "" || len(sent) == 1 && err == nil && id != sent[0] {
			t.Fatalf("%q gives %q", encoded, id)
		}
	})
}
