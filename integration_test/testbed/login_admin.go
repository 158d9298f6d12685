package testbed

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// LoginsPage is a page of the admin API, by the names in its JSON.
type LoginsPage struct {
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

func (b *Bed) CallLoginsAPI(method, query string) Response {
	Must(b.Caddy.Get("/config/")) // which waits out a reload's change of admin server
	req := Must(http.NewRequestWithContext(b.T.Context(), method, b.Caddy.Admin+"/mcp_auth/logins?"+query, nil))
	req.Close = true
	return Send(b.Client, req)
}

func (b *Bed) ListLogins(t *testing.T, query string) (page LoginsPage) {
	t.Helper()
	if got := b.CallLoginsAPI("GET", query); got.Status != 200 || json.Unmarshal([]byte(got.Body), &page) != nil {
		t.Fatalf("the list for %q: got %d %s", query, got.Status, got.Body)
	}
	return page
}

// ListAllSubjects follows the list's pages, and returns its subjects, sorted.
func (b *Bed) ListAllSubjects(t *testing.T, limit int) string {
	t.Helper()
	var subjects []string
	for page := (LoginsPage{}); len(subjects) < 100; {
		page = b.ListLogins(t, fmt.Sprintf("limit=%d&after=%s", limit, url.QueryEscape(page.Next)))
		assert.Equal(t, "the page is within its limit", len(page.Users) <= limit, true)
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

// RunLoginsCommand runs `caddy mcp-auth logins` on the bed's own Caddy.
func (b *Bed) RunLoginsCommand(args ...string) CommandResult {
	return b.RunCommand("", append([]string{"mcp-auth", "logins", "--address", strings.TrimPrefix(b.Caddy.Admin, "http://")}, args...)...)
}
