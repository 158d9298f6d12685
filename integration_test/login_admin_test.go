package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// listedLogins is a page of the admin API, by the names in its JSON.
type listedLogins struct {
	Next  string `json:"next"`
	Users []struct {
		Issuer  string `json:"issuer"`
		Subject string `json:"subject"`
		Email   string `json:"email"`
		Logins  []struct {
			ClientName string    `json:"client_name"`
			Resource   string    `json:"resource"`
			Created    time.Time `json:"created"`
			Refreshed  time.Time `json:"refreshed"`
			Expires    time.Time `json:"expires"`
		} `json:"logins"`
	} `json:"users"`
}

func (b *bed) askLogins(method, query string) response {
	must(b.caddy.Get("/config/")) // which waits out a reload's change of admin server
	req := must(http.NewRequestWithContext(b.t.Context(), method, b.caddy.Admin+"/mcp_auth/logins?"+query, nil))
	req.Close = true
	return send(b.client, req)
}

func (b *bed) listed(t *testing.T, query string) (page listedLogins) {
	t.Helper()
	if got := b.askLogins("GET", query); got.status != 200 || json.Unmarshal([]byte(got.body), &page) != nil {
		t.Fatalf("the list for %q: got %d %s", query, got.status, got.body)
	}
	return page
}

// pagedSubjects follows the list's pages, and returns its subjects, sorted.
func (b *bed) pagedSubjects(t *testing.T, limit int) string {
	t.Helper()
	var subjects []string
	for page := (listedLogins{}); len(subjects) < 100; {
		page = b.listed(t, fmt.Sprintf("limit=%d&after=%s", limit, url.QueryEscape(page.Next)))
		equal(t, "the page is within its limit", len(page.Users) <= limit, true)
		for _, user := range page.Users {
			subjects = append(subjects, user.Subject)
		}
		if page.Next == "" {
			break
		}
	}
	slices.Sort(subjects)
	return strings.Join(subjects, " ")
}

// loginsCommand runs `caddy mcp-auth logins` on the bed's own Caddy.
func (b *bed) loginsCommand(args ...string) commandResult {
	return b.command("", append([]string{"mcp-auth", "logins", "--address", strings.TrimPrefix(b.caddy.Admin, "http://")}, args...)...)
}

func TestLoginAdminAPI(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	equal(t, "the empty list", strings.TrimSpace(b.askLogins("GET", "").body), `{"users":[]}`)
	start := time.Now().Truncate(time.Second)
	held := map[string]*heldLogin{}
	for _, user := range []string{"ada", "bob", "cy", "di", "eve"} {
		held[user] = b.hold(t, user, nil)
	}
	adasSecond := b.hold(t, "ada", nil)
	const everyone = "id-ada id-bob id-cy id-di id-eve"

	t.Run("it lists users with their clients, resources and times, and no token", func(t *testing.T) {
		for _, user := range b.listed(t, "").Users {
			equal(t, "the issuer and email", user.Issuer+" "+user.Email, b.origin+" "+user.Subject[3:]+"@example.com")
			equal(t, "logins", len(user.Logins), map[bool]int{true: 2, false: 1}[user.Subject == "id-ada"])
			if l := user.Logins[0]; l.ClientName != "Test client" || l.Resource != b.resource || l.Created.Before(start) || l.Refreshed.Before(l.Created) || l.Expires.Sub(l.Refreshed) != 14*24*time.Hour {
				t.Errorf("a login is %+v", l)
			}
		}
		lacks(t, "the list", b.askLogins("GET", "").body, mockidp.AccessPrefix, mockidp.RefreshPrefix, adasSecond.RefreshToken, adasSecond.AccessToken)
	})

	t.Run("its pages have each user once", func(t *testing.T) {
		for _, limit := range []int{1, 2, 5, 1000} {
			equal(t, "the subjects", b.pagedSubjects(t, limit), everyone)
		}
	})

	t.Run("a bad request is refused, and ends nothing", func(t *testing.T) {
		for method, queries := range map[string][]string{
			"GET": {"limit=0", "limit=-1", "limit=1001", "limit=x", "limit=1&limit=2", "after=x", "after=9", "after=0.../secret.json", "subject=id-ada", "issuer=https://other.example", "a=%zz"},
			"DELETE": {
				"", "subject=", "email=", "all=false", "all=", "subjct=id-ada", "all=true&subjct=id-ada", "all=true&subject=id-ada", "all=true&subject=",
				"subject=id-ada&email=bob@example.com", "subject=id-ada&subject=id-bob", "all=true&issuer=https://other.example", "all=true&issuer=", "all=true;x",
			},
		} {
			for _, query := range queries {
				equal(t, "the status of "+method+" "+query, b.askLogins(method, query).status, 400)
			}
		}
		equal(t, "the status of a POST", b.askLogins("POST", "all=true").status, 405)
		for _, query := range []string{"subject=*", "subject=ID-ADA", "email=*@example.com"} {
			equal(t, "what "+query+" ends", strings.TrimSpace(b.askLogins("DELETE", query).body), "{}")
		}
		equal(t, "the subjects", b.pagedSubjects(t, 10), everyone)
		b.want(t, 401, request{method: "DELETE", path: "/mcp_auth/logins?all=true"}) // the site is not the admin API
	})

	for _, tc := range []struct {
		query, answer, left string
		ended               []*heldLogin
	}{
		{"subject=id-ada", `{"users":1,"logins":2}`, "id-bob id-cy id-di id-eve", []*heldLogin{held["ada"], adasSecond}},
		{"email=BOB@example.com&issuer=" + b.origin, `{"users":1,"logins":1}`, "id-cy id-di id-eve", []*heldLogin{held["bob"]}},
		{"all=true", `{"all":true}`, "", []*heldLogin{held["cy"], held["di"], held["eve"]}},
	} {
		t.Run(tc.query[:strings.Index(tc.query, "=")]+" ends logins at once", func(t *testing.T) {
			for _, login := range tc.ended {
				b.want(t, 200, login.ping())
			}
			equal(t, "the answer", strings.TrimSpace(b.askLogins("DELETE", tc.query).body), tc.answer)
			for _, login := range tc.ended {
				b.want(t, 401, login.ping())
				login.hasEnded(t)
			}
			equal(t, "who is left", b.pagedSubjects(t, 10), tc.left)
		})
	}

	t.Run("a new login brings no old one back", func(t *testing.T) {
		b.want(t, 200, b.holdWith(t, held["cy"].client, "cy", nil).ping())
		held["cy"].hasEnded(t)
	})

	t.Run("a code that is not redeemed yet ends too", func(t *testing.T) {
		client := b.registered()
		for _, query := range []string{"subject=id-fay", "email=fay@example.com", "all=true"} {
			flow := b.codeFor(t, client, "fay", nil)
			b.askLogins("DELETE", query)
			wantOAuthError(t, must(client.Redeem(t.Context(), flow, nil)), 400, "invalid_grant")
		}
	})

	b.reload(site("", ""))
	equal(t, "the status without mcp_login", b.askLogins("GET", "").status, 404)
}

func TestLoginsCommand(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	b.env = []string{"CADDY_ADMIN=" + b.upstream.address} // in place of the default, for a run that ignores its flags
	run := func(t *testing.T, code int, args ...string) string {
		t.Helper()
		got := b.loginsCommand(args...)
		if got.code != code {
			t.Errorf("%q: got %+v, want exit code %d", args, got, code)
		}
		return got.stdout + got.stderr
	}
	equal(t, "the empty list", run(t, 0, "--json"), "{\"users\":[]}\n")
	b.idp.SetClaims("eve", mockidp.Claims{"email": "eve\x1b[2J\u009b\nid-root@example.com"})
	ada, bob, cy, eve := b.hold(t, "ada", nil), b.hold(t, "bob", nil), b.hold(t, "cy@home", nil), b.hold(t, "eve", nil)

	t.Run("it prints a table, or JSON, in which text stays text", func(t *testing.T) {
		table, asJSON := run(t, 0), run(t, 0, "--json", "--issuer", b.origin)
		contains(t, "the table", table, "SUBJECT", "id-ada", "ada@example.com", "Test client", b.resource, "users: 4")
		lacks(t, "the output", table+asJSON, "\x1b", "\u009b", "\nid-root", ada.RefreshToken, mockidp.AccessPrefix)
		var page listedLogins
		equal(t, "decoding", json.Unmarshal([]byte(asJSON), &page), nil)
		equal(t, "the JSON", toJSON(page), toJSON(b.listed(t, "")))
	})

	t.Run("a config names the admin API", func(t *testing.T) {
		path := b.file("admin.conf", "{\nadmin "+strings.TrimPrefix(b.caddy.Admin, "http://")+"\n}")
		contains(t, "the table", b.command("", "mcp-auth", "logins", "--config", path, "--adapter", "caddyfile").stdout, "users: 4")
	})

	t.Run("misuse and failure end nothing", func(t *testing.T) {
		for _, args := range [][]string{{"id-ada"}, {"--revoke", ""}, {"--revoke", "id-ada", "--revoke-all"}} {
			run(t, 2, args...)
		}
		contains(t, "the error", run(t, 1, "--revoke", "nobody@example.com"), "no login", "nobody@example.com")
		contains(t, "the error", run(t, 1, "--revoke-all", "--issuer", "https://other.example"), b.origin)
		equal(t, "users", len(b.listed(t, "").Users), 4)
	})

	for _, tc := range []struct {
		args  []string
		login *heldLogin
		says  string
	}{
		{[]string{"--revoke", "id-ada"}, ada, "ended logins: 1"},
		{[]string{"--revoke", "bob@example.com", "--json"}, bob, `{"users":1,"logins":1}`},
		{[]string{"--revoke", "id-cy@home"}, cy, "ended logins: 1"},
		{[]string{"--revoke-all"}, eve, "ended every login"},
	} {
		t.Run(strings.Join(tc.args, " "), func(t *testing.T) {
			tc.login.goesOn(t)
			contains(t, "the output", run(t, 0, tc.args...), tc.says)
			tc.login.hasEnded(t)
		})
	}
}

func TestAnEndedLoginStopsOnAnotherInstance(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	other := b.beside(b.site("", "allow anyone", "scopes mcp:use"))
	byAdmin, byClient, kept := b.hold(t, "ada", nil), b.hold(t, "bob", nil), b.hold(t, "bob", nil)
	for _, login := range []*heldLogin{byAdmin, byClient, kept} {
		other.want(t, 200, login.ping())
	}
	lastEvent := make(chan struct{})
	b.upstream.serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		if r.Method == http.MethodGet {
			_ = http.NewResponseController(w).Flush()
			select {
			case <-lastEvent:
				_, _ = io.WriteString(w, "data: still here\n\n")
			case <-r.Context().Done():
			}
		}
	}))
	listen := func(login *heldLogin) io.Reader {
		stream := must(other.client.Do(other.newRequest(request{method: "GET", token: login.AccessToken})))
		t.Cleanup(func() { _ = stream.Body.Close() })
		equal(t, "a stream's status", stream.StatusCode, 200)
		return stream.Body
	}
	keptStream, endedStream := listen(kept), listen(byAdmin)

	b.askLogins("DELETE", "subject=id-ada")
	granted(t, must(byClient.client.Revoke(t.Context(), byClient.RefreshToken, nil)))

	// Only a request that is sent after the 30 s must be refused, so a slow machine fails nothing.
	deadline := time.Now().Add(30 * time.Second)
	for _, login := range []*heldLogin{byAdmin, byClient} {
		for sent := time.Now(); other.do(login.ping()).status != 401; sent = time.Now() {
			if sent.After(deadline) {
				t.Fatal("an ended login still works after 30 s")
			}
			time.Sleep(200 * time.Millisecond)
		}
		login.at(other).hasEnded(t)
	}
	other.wantLog(`"reason":"login_ended"`)
	other.want(t, 200, kept.ping())

	_, err := io.ReadAll(endedStream)
	equal(t, "how the ended login's stream ends", err, nil)
	time.Sleep(time.Second) // for the other stream's login to be looked up too
	close(lastEvent)
	equal(t, "the other login's stream", string(must(io.ReadAll(keptStream))), "data: still here\n\n")

	b.askLogins("DELETE", "all=true")
	kept.at(other).hasEnded(t)
	other.want(t, 401, kept.ping())
	other.want(t, 200, b.hold(t, "bob", nil).ping())
}
