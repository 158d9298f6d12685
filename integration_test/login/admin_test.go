package login

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestTheAdminAPIListsAndRevokesLogins(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	assert.Equal(t, "the empty list", strings.TrimSpace(b.CallLoginsAPI("GET", "").Body), `{"users":[]}`)
	start := time.Now().Truncate(time.Second)
	held := map[string]*testbed.Login{}
	for _, user := range []string{"ada", "bob", "cy", "di", "eve"} {
		held[user] = b.LogIn(t, user, nil)
	}
	adasSecond := b.LogIn(t, "ada", nil)
	const everyone = "id-ada id-bob id-cy id-di id-eve"

	t.Run("it lists users with their clients, resources and times, and no token", func(t *testing.T) {
		for _, user := range b.ListLogins(t, "").Users {
			assert.Equal(t, "the issuer and email", user.Issuer+" "+user.Email, b.Origin+" "+user.Subject[3:]+"@example.com")
			assert.Equal(t, "logins", len(user.Logins), map[bool]int{true: 2, false: 1}[user.Subject == "id-ada"])
			if l := user.Logins[0]; l.ClientName != "Test client" || l.Resource != b.Resource || l.Created.Before(start) || l.Refreshed.Before(l.Created) || l.Expires.Sub(l.Refreshed) != 14*24*time.Hour {
				t.Errorf("a login is %+v", l)
			}
		}
		assert.NotContains(t, "the list", b.CallLoginsAPI("GET", "").Body, mockidp.AccessPrefix, mockidp.RefreshPrefix, adasSecond.RefreshToken, adasSecond.AccessToken)
	})

	t.Run("its pages have each user once", func(t *testing.T) {
		for _, limit := range []int{1, 2, 5, 1000} {
			assert.Equal(t, "the subjects", b.ListAllSubjects(t, limit), everyone)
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
				assert.Equal(t, "the status of "+method+" "+query, b.CallLoginsAPI(method, query).Status, 400)
			}
		}
		assert.Equal(t, "the status of a POST", b.CallLoginsAPI("POST", "all=true").Status, 405)
		for _, query := range []string{"subject=*", "subject=ID-ADA", "email=*@example.com"} {
			assert.Equal(t, "what "+query+" ends", strings.TrimSpace(b.CallLoginsAPI("DELETE", query).Body), "{}")
		}
		assert.Equal(t, "the subjects", b.ListAllSubjects(t, 10), everyone)
		b.Want(t, 401, testbed.Request{Method: "DELETE", Path: "/mcp_auth/logins?all=true"}) // the site is not the admin API
	})

	for _, tc := range []struct {
		query, answer, left string
		ended               []*testbed.Login
	}{
		{"subject=id-ada", `{"users":1,"logins":2}`, "id-bob id-cy id-di id-eve", []*testbed.Login{held["ada"], adasSecond}},
		{"email=BOB@example.com&issuer=" + b.Origin, `{"users":1,"logins":1}`, "id-cy id-di id-eve", []*testbed.Login{held["bob"]}},
		{"all=true", `{"all":true}`, "", []*testbed.Login{held["cy"], held["di"], held["eve"]}},
	} {
		t.Run(tc.query[:strings.Index(tc.query, "=")]+" ends logins at once", func(t *testing.T) {
			for _, login := range tc.ended {
				b.Want(t, 200, login.PingRequest())
			}
			assert.Equal(t, "the answer", strings.TrimSpace(b.CallLoginsAPI("DELETE", tc.query).Body), tc.answer)
			for _, login := range tc.ended {
				b.Want(t, 401, login.PingRequest())
				login.WantEnded(t)
			}
			assert.Equal(t, "who is left", b.ListAllSubjects(t, 10), tc.left)
		})
	}

	t.Run("a new login brings no old one back", func(t *testing.T) {
		b.Want(t, 200, b.LogInClient(t, held["cy"].Client, "cy", nil).PingRequest())
		held["cy"].WantEnded(t)
	})

	t.Run("a code that is not redeemed yet ends too", func(t *testing.T) {
		client := b.RegisterClient()
		for _, query := range []string{"subject=id-fay", "email=fay@example.com", "all=true"} {
			flow := b.Authorize(t, client, "fay", nil)
			b.CallLoginsAPI("DELETE", query)
			testbed.WantOAuthError(t, testbed.Must(client.Redeem(t.Context(), flow, nil)), 400, "invalid_grant")
		}
	})

	b.Reload(testbed.Site("", ""))
	assert.Equal(t, "the status without mcp_login", b.CallLoginsAPI("GET", "").Status, 404)
}

func TestTheLoginsCommandListsAndRevokesLogins(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	b.Env = []string{"CADDY_ADMIN=" + b.Upstream.Address} // in place of the default, for a run that ignores its flags
	run := func(t *testing.T, code int, args ...string) string {
		t.Helper()
		got := b.RunLoginsCommand(args...)
		if got.Code != code {
			t.Errorf("%q: got %+v, want exit code %d", args, got, code)
		}
		return got.Stdout + got.Stderr
	}
	assert.Equal(t, "the empty list", run(t, 0, "--json"), "{\"users\":[]}\n")
	b.Provider.SetClaims("eve", mockidp.Claims{"email": "eve\x1b[2J\u009b\nid-root@example.com"})
	ada, bob, cy, eve := b.LogIn(t, "ada", nil), b.LogIn(t, "bob", nil), b.LogIn(t, "cy@home", nil), b.LogIn(t, "eve", nil)

	t.Run("it prints a table, or JSON, in which text stays text", func(t *testing.T) {
		table, asJSON := run(t, 0), run(t, 0, "--json", "--issuer", b.Origin)
		assert.Contains(t, "the table", table, "SUBJECT", "id-ada", "ada@example.com", "Test client", b.Resource, "users: 4")
		assert.NotContains(t, "the output", table+asJSON, "\x1b", "\u009b", "\nid-root", ada.RefreshToken, mockidp.AccessPrefix)
		var page testbed.LoginsPage
		assert.Equal(t, "decoding", json.Unmarshal([]byte(asJSON), &page), nil)
		assert.Equal(t, "the JSON", testbed.ToJSON(page), testbed.ToJSON(b.ListLogins(t, "")))
	})

	t.Run("a config names the admin API", func(t *testing.T) {
		path := b.WriteFile("admin.conf", "{\nadmin "+strings.TrimPrefix(b.Caddy.Admin, "http://")+"\n}")
		assert.Contains(t, "the table", b.RunCommand("", "mcp-auth", "logins", "--config", path, "--adapter", "caddyfile").Stdout, "users: 4")
	})

	t.Run("misuse and failure end nothing", func(t *testing.T) {
		for _, args := range [][]string{{"id-ada"}, {"--revoke", ""}, {"--revoke", "id-ada", "--revoke-all"}} {
			run(t, 2, args...)
		}
		assert.Contains(t, "the error", run(t, 1, "--revoke", "nobody@example.com"), "no login", "nobody@example.com")
		assert.Contains(t, "the error", run(t, 1, "--revoke-all", "--issuer", "https://other.example"), b.Origin)
		assert.Equal(t, "users", len(b.ListLogins(t, "").Users), 4)
	})

	for _, tc := range []struct {
		args  []string
		login *testbed.Login
		says  string
	}{
		{[]string{"--revoke", "id-ada"}, ada, "ended logins: 1"},
		{[]string{"--revoke", "bob@example.com", "--json"}, bob, `{"users":1,"logins":1}`},
		{[]string{"--revoke", "id-cy@home"}, cy, "ended logins: 1"},
		{[]string{"--revoke-all"}, eve, "ended every login"},
	} {
		t.Run(strings.Join(tc.args, " "), func(t *testing.T) {
			tc.login.WantRefreshOK(t)
			assert.Contains(t, "the output", run(t, 0, tc.args...), tc.says)
			tc.login.WantEnded(t)
		})
	}
}

func TestARevokedLoginLosesItsRequestsAndStreamsOnAnotherInstance(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	other := b.StartSecondInstance(b.Site("", "allow anyone", "scopes mcp:use"))
	byAdmin, byClient, kept := b.LogIn(t, "ada", nil), b.LogIn(t, "bob", nil), b.LogIn(t, "bob", nil)
	for _, login := range []*testbed.Login{byAdmin, byClient, kept} {
		other.Want(t, 200, login.PingRequest())
	}
	lastEvent := make(chan struct{})
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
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
	listen := func(login *testbed.Login) io.Reader {
		stream := testbed.Must(other.Client.Do(other.NewRequest(testbed.Request{Method: "GET", Token: login.AccessToken})))
		t.Cleanup(func() { _ = stream.Body.Close() })
		assert.Equal(t, "a stream's status", stream.StatusCode, 200)
		return stream.Body
	}
	keptStream, endedStream := listen(kept), listen(byAdmin)

	b.CallLoginsAPI("DELETE", "subject=id-ada")
	testbed.WantSuccess(t, testbed.Must(byClient.Client.Revoke(t.Context(), byClient.RefreshToken, nil)))

	// Only a request that is sent after the 30 s must be refused, so a slow machine fails nothing.
	deadline := time.Now().Add(30 * time.Second)
	for _, login := range []*testbed.Login{byAdmin, byClient} {
		for sent := time.Now(); other.Do(login.PingRequest()).Status != 401; sent = time.Now() {
			if sent.After(deadline) {
				t.Fatal("an ended login still works after 30 s")
			}
			time.Sleep(200 * time.Millisecond)
		}
		login.AtInstance(other).WantEnded(t)
	}
	other.WantLog(`"reason":"login_ended"`)
	other.Want(t, 200, kept.PingRequest())

	_, err := io.ReadAll(endedStream)
	assert.Equal(t, "how the ended login's stream ends", err, nil)
	time.Sleep(time.Second) // for the other stream's login to be looked up too
	close(lastEvent)
	assert.Equal(t, "the other login's stream", string(testbed.Must(io.ReadAll(keptStream))), "data: still here\n\n")

	b.CallLoginsAPI("DELETE", "all=true")
	kept.AtInstance(other).WantEnded(t)
	other.Want(t, 401, kept.PingRequest())
	other.Want(t, 200, b.LogIn(t, "bob", nil).PingRequest())
}
