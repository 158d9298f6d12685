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
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
)

func TestCookieLimitsEvictUnapprovedFlowsFirst(t *testing.T) {
	endpoints := &Endpoints{Settings: Settings{URL: &url.URL{Scheme: "https", Host: "mcp.example.com"}}}
	jar, _ := cookiejar.New(nil)
	newRequest := func() *http.Request {
		r := httptest.NewRequest("GET", "/", nil)
		for _, cookie := range jar.Cookies(endpoints.URL) {
			r.AddCookie(cookie)
		}
		return r
	}
	setCookieAndCheckLimits := func(f *flow) {
		w := httptest.NewRecorder()
		endpoints.setFlowCookie(w, newRequest(), testSealer, f)
		jar.SetCookies(endpoints.URL, w.Result().Cookies())

		const maxHeaderSize = maxTotalCookieSize + len("=; ")*maxCookies
		r := newRequest()
		if len(r.Cookies()) > maxCookies || len(r.Header.Get("Cookie")) > maxHeaderSize {
			t.Fatalf("%d cookies of %d bytes", len(r.Cookies()), len(r.Header.Get("Cookie")))
		}
	}

	// Large approved flows exceed the limit on size, and small unapproved ones the limit on number.
	for n := range 9 {
		setCookieAndCheckLimits(flow{
			ID:          "approved" + strconv.Itoa(n),
			Request:     new(grant.AuthRequest),
			clientState: strings.Repeat("s", maxStateSize),
		}.approved())
	}
	for n := range 99 {
		setCookieAndCheckLimits(&flow{ID: strconv.Itoa(n), Expiry: time.Now().Add(time.Hour).Unix()})
	}

	for id, wantCookie := range map[string]bool{
		"approved8": true, "approved7": true, "approved0": false,
		"98": true, "97": true, "0": false,
	} {
		found := endpoints.findFlow(newRequest(), testSealer, func(f *flow) bool { return f.ID == id })
		if hasCookie := found != nil; hasCookie != wantCookie {
			t.Errorf("flow %s has a cookie: %v", id, hasCookie)
		}
	}
}

func FuzzRemoveCookiesRemovesOnlyFlowCookies(f *testing.F) {
	f.Add(`a=1; __Host-mcp_login_X=2; b="mcp_login_3"`, "mcp_login_Y=4;c=5")
	f.Fuzz(func(t *testing.T, firstValue, secondValue string) {
		r := &http.Request{Header: http.Header{"Cookie": {firstValue, secondValue}}}
		var want []string
		for _, cookie := range r.Cookies() {
			if !strings.HasPrefix(strings.TrimPrefix(cookie.Name, hostPrefix), cookiePrefix) {
				want = append(want, cookie.String())
			}
		}

		RemoveCookies(r.Header)

		var got []string
		for _, cookie := range r.Cookies() {
			got = append(got, cookie.String())
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}
