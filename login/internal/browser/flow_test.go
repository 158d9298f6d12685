package browser

import (
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

var testSealer = seal.New([]byte("secret"), "https://mcp.example.com")

func TestFlowExpiresAfterTenMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sealed := flow{ID: "a"}.approved().seal(testSealer, seal.Cookie)
		for _, want := range []bool{true, false} {
			time.Sleep(5 * time.Minute)
			if got := openFlow(testSealer, seal.Cookie, sealed) != nil; got != want {
				t.Errorf("at %s it opens: %v", time.Now(), got)
			}
		}
	})
}

func TestCookieLimitsEvictUnapprovedFlowsFirst(t *testing.T) {
	b := &Endpoints{Settings: Settings{URL: &url.URL{Scheme: "https", Host: "mcp.example.com"}}}
	jar, _ := cookiejar.New(nil)
	request := func() *http.Request {
		r := httptest.NewRequest("GET", "/", nil)
		for _, c := range jar.Cookies(b.URL) {
			r.AddCookie(c)
		}
		return r
	}
	set := func(f *flow) {
		w := httptest.NewRecorder()
		b.setFlowCookie(w, request(), testSealer, f)
		jar.SetCookies(b.URL, w.Result().Cookies())
		if r := request(); len(r.Cookies()) > maxCookies || len(r.Header.Get("Cookie")) > maxTotalCookieSize+3*maxCookies {
			t.Fatalf("%d cookies of %d bytes", len(r.Cookies()), len(r.Header.Get("Cookie")))
		}
	}
	for n := range 9 {
		set(flow{ID: "approved" + strconv.Itoa(n), Request: new(grant.AuthRequest), clientState: strings.Repeat("s", maxStateSize)}.approved())
	}
	for n := range 99 {
		set(&flow{ID: strconv.Itoa(n), Expiry: time.Now().Add(time.Hour).Unix()})
	}
	for id, want := range map[string]bool{"approved8": true, "approved7": true, "approved0": false, "98": true, "97": true, "0": false} {
		if got := b.findFlow(request(), testSealer, func(f *flow) bool { return f.ID == id }) != nil; got != want {
			t.Errorf("flow %s is kept: %v", id, got)
		}
	}
}

func FuzzClientStateSurvivesSealing(f *testing.F) {
	f.Add("\n\"\xff", "a\nb")
	f.Fuzz(func(t *testing.T, state, name string) {
		sent := flow{ID: "a", Request: new(grant.AuthRequest), clientState: state}.approved()
		sent.Request.Client.Name = name
		if got := openFlow(testSealer, seal.Form, sent.seal(testSealer, seal.Form)); got == nil || got.clientState != state {
			t.Fatalf("got %+v", got)
		}
	})
}

func FuzzRemoveCookiesRemovesOnlyFlowCookies(f *testing.F) {
	f.Add(`a=1; __Host-mcp_login_X=2; b="mcp_login_3"`, "mcp_login_Y=4;c=5")
	f.Fuzz(func(t *testing.T, first, second string) {
		r := &http.Request{Header: http.Header{"Cookie": {first, second}}}
		var want, got []string
		for _, c := range r.Cookies() {
			if !strings.HasPrefix(strings.TrimPrefix(c.Name, hostPrefix), cookiePrefix) {
				want = append(want, c.String())
			}
		}
		RemoveCookies(r.Header)
		for _, c := range r.Cookies() {
			got = append(got, c.String())
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}
