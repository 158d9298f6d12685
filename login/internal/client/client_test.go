package client

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

var testSealer = seal.New([]byte("secret"), "https://mcp.example.com")

func TestKnownClientsGetShortClientIDs(t *testing.T) {
	clients := []oauth.Client{{Name: "Visual Studio Code - Insiders", RedirectURIs: []string{
		"https://insiders.vscode.dev/redirect", "https://vscode.dev/redirect", "http://localhost/", "http://127.0.0.1/", "http://localhost:33418/", "http://127.0.0.1:33418/",
	}}}
	for _, c := range knownClients {
		clients = append(clients, c)
	}
	for _, c := range clients {
		metadata, _ := json.Marshal(c)
		if got, refused := Register(testSealer, metadata); refused != nil || len(got.ID) >= 400 || len(got.RedirectURIs) != len(c.RedirectURIs) {
			t.Errorf("%s: an ID of %d bytes, %v", c.Name, len(got.ID), refused)
		}
	}
}

func TestRedirectPatternMatchesEachURIComponent(t *testing.T) {
	redirects, err := NewRedirectPolicy([]string{"https://*.example.com/cb", "https://app.example.org:*/oauth/*", "myapp://done", "https://q.example.org/cb?tenant=*"})
	if err != nil {
		t.Fatal(err)
	}
	for uri, want := range map[string]bool{
		"https://a.example.com/cb": true, "https://A.b.example.com:443/cb": true, "https://app.example.org:8443/oauth/a/b": true, "myapp://done": true,
		"https://q.example.org/cb?tenant=1": true, "http://localhost:1/anything": true, "https://claude.ai/api/mcp/auth_callback": true,

		"https://example.com/cb": false, "https://evil.example/.example.com/cb": false, "https://evil.example/?.example.com/cb": false,
		"https://a.example.com.evil.example/cb": false, "https://a.example.com:8443/cb": false, "https://a.example.com/cb?next=x": false,
		"https://app.example.org/oauth/../x": false, "myapp://done/more": false, "https://claude.ai/api/mcp/auth_callback/x": false,
	} {
		if got := redirects.Check(uri) == nil; got != want {
			t.Errorf("%s: got %v", uri, got)
		}
	}
	for _, bad := range []string{"*", "https://*/cb", "https://*.com/cb", "https://*example.com/cb", "https://example.*/cb", "*://example.com/", "http://*.example.com/", "javascript:/*"} {
		if _, err := NewRedirectPolicy([]string{bad}); err == nil {
			t.Errorf("%s loads", bad)
		}
	}
}

func FuzzSuggestedRedirectLineAllowsOnlyTheRefusedURI(f *testing.F) {
	f.Add("https://app.example.com:8443/cb?a=b", "https://app.example.com/cb")
	f.Add("app://x", "app://y")
	f.Add("https://[2001:db8::1]/", "app:/")
	f.Fuzz(func(t *testing.T, uri, other string) {
		_, _ = NewRedirectPolicy([]string{other})
		refused := new(RedirectPolicy).Check(uri)
		if refused == nil {
			return
		}
		_, line, named := strings.Cut(refused.Remedy, ": redirect_uris ")
		if !named {
			return
		}
		redirects, err := NewRedirectPolicy([]string{line})
		if err != nil || redirects.Check(uri) != nil {
			t.Fatalf("%q is still refused: %v", uri, err)
		}
		if new(RedirectPolicy).Check(other) != nil && redirects.Check(other) == nil {
			a, _ := oauth.ParseRedirectURI(uri)
			b, _ := oauth.ParseRedirectURI(other)
			if a.Scheme != b.Scheme || !strings.EqualFold(a.Hostname(), b.Hostname()) || a.Path != b.Path {
				t.Fatalf("the line for %q allows %q", uri, other)
			}
		}
	})
}

// The guard is only asked here. Nothing is dialled.
func TestDialGuardAllowsOnlyPublicAddresses(t *testing.T) {
	const never, onLoopback, always = 0, 1, 2
	for address, when := range map[string]int{
		"93.184.216.34:443": always, "93.184.216.34:8443": always, "[2606:2800:220:1::1]:443": always,
		"127.0.0.1:443": onLoopback, "127.8.8.8:1": onLoopback, "[::1]:443": onLoopback,
		"0.0.0.0:443": never, "10.0.0.1:443": never, "172.16.0.1:443": never, "192.168.0.1:443": never, "169.254.169.254:80": never, "100.64.0.1:443": never,
		"224.0.0.1:443": never, "[::]:443": never, "[fe80::1]:443": never, "[fd00:ec2::254]:80": never, "[::ffff:10.0.0.1]:443": never,
		"[64:ff9b::a00:1]:443": never, "[2002:a00:1::]:443": never,
	} {
		network := map[bool]string{true: "tcp6", false: "tcp4"}[address[0] == '[']
		if got, want := newDialGuard(false)(network, address, nil) == nil, when == always; got != want {
			t.Errorf("%s: got %v", address, got)
		}
		if got, want := newDialGuard(true)(network, address, nil) == nil, when != never; got != want {
			t.Errorf("%s, for an issuer on loopback: got %v", address, got)
		}
	}
}

// fakeHost stands in for the network, and serves a good document at every URL.
type fakeHost struct {
	fetches, status int
	isDown          bool
}

func (h *fakeHost) RoundTrip(r *http.Request) (*http.Response, error) {
	if h.fetches++; h.isDown {
		return nil, errors.New("an outage")
	}
	body := `{"client_id":"` + r.URL.String() + `","redirect_uris":["http://localhost/cb"]}`
	return &http.Response{StatusCode: cmp.Or(h.status, 200), Header: http.Header{"Cache-Control": {"public, max-age=3600"}}, Body: io.NopCloser(strings.NewReader(body))}, nil
}

func TestDocumentsAreCachedWithinLimitsAndErrorsAreNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, h := NewDocuments(false), new(fakeHost)
		d.client.Transport = h
		for _, step := range []struct {
			wait       time.Duration
			down, good bool
			fetches    int
		}{
			{0, true, false, 1}, {0, false, true, 2}, {59 * time.Minute, false, true, 2}, {time.Minute, true, true, 3}, {maxStale, true, false, 4},
		} {
			time.Sleep(step.wait)
			h.isDown = step.down
			if _, refused := d.Get(t.Context(), "https://client.example/c"); (refused == nil) != step.good || h.fetches != step.fetches {
				t.Errorf("%+v: %v after %d fetches", step, refused, h.fetches)
			}
		}

		h.isDown, h.fetches = false, 0
		for n := range 100 * maxDocuments {
			time.Sleep(5 * time.Millisecond)
			d.Get(t.Context(), "https://client.example/"+strconv.Itoa(n))
		}
		if d.cache.CleanUp(); h.fetches > 500*fetchRate+fetchBurst || h.fetches < 2*maxDocuments || d.cache.EstimatedSize() > maxDocuments {
			t.Errorf("%d fetches in 500 s, and %d documents", h.fetches, d.cache.EstimatedSize())
		}
	})
}

func FuzzAcceptedDocumentMatchesItsURLAndHasNoSecret(f *testing.F) {
	const id = "https://client.example/c"
	f.Add([]byte(`{"client_id":"`+id+`","redirect_uris":["http://localhost/cb"],"token_endpoint_auth_method":"none"}`), "max-age=99999999999")
	f.Fuzz(func(t *testing.T, body []byte, cacheControl string) {
		if fresh := cacheLifetime(cacheControl); fresh < minCacheLifetime || fresh > maxCacheLifetime {
			t.Fatalf("fresh for %s", fresh)
		}
		if _, err := parseDocument(id, body); err == nil {
			var members map[string]any
			if json.Unmarshal(body, &members) == nil && (members["client_id"] != id || members["client_secret"] != nil) {
				t.Fatalf("took %s", body)
			}
		}
	})
}

func TestKnownClientIsFetchedOnlyForAnAllowedUnlistedRedirectURI(t *testing.T) {
	f, h := &Finder{new(RedirectPolicy), NewDocuments(false)}, new(fakeHost)
	if f.Documents.client.Transport.(*http.Transport).Proxy != nil {
		t.Error("a proxy would dial in the guard's place")
	}
	f.Documents.client.Transport = h
	for id, c := range knownClients {
		h.fetches = 0
		for _, uri := range c.RedirectURIs {
			if ref, _, refused := f.Find(t.Context(), testSealer, id, uri); refused != nil || ref.Name != c.Name || !strings.HasPrefix(id, "https://"+ref.Host+"/") {
				t.Errorf("%s with %s: %+v, %v", id, uri, ref, refused)
			}
		}
		if _, _, refused := f.Find(t.Context(), testSealer, id, "https://stranger.example/cb"); refused == nil || refused.Code != "redirect_not_allowed" || h.fetches > 0 {
			t.Errorf("%s: %v after %d fetches", id, refused, h.fetches)
		}
		if _, _, refused := f.Find(t.Context(), testSealer, id, "http://localhost:1/cb"); refused != nil || h.fetches != 1 {
			t.Errorf("%s: %v after %d fetches", id, refused, h.fetches)
		}
	}
}

func TestOnly404And410RemoveACachedDocument(t *testing.T) {
	for status, kept := range map[int]bool{404: false, 410: false, 403: true, 429: true, 500: true} {
		synctest.Test(t, func(t *testing.T) {
			d, h := NewDocuments(false), new(fakeHost)
			d.client.Transport = h
			_, before := d.Get(t.Context(), "https://client.example/c")
			time.Sleep(time.Hour)
			h.status = status
			if _, refused := d.Get(t.Context(), "https://client.example/c"); before != nil || (refused == nil) != kept {
				t.Errorf("after %d: %v", status, refused)
			}
		})
	}
}
