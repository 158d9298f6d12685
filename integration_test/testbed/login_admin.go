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

// LoginsPage is one page of the admin API's list of logins. It does not reuse the plugin's types,
// so a change to a JSON key fails the tests.
type LoginsPage struct {
	// Next is the "after" parameter that gets the next page. It is empty on the last page.
	Next string `json:"next"`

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

// CallLoginsAPI sends a request with this HTTP method and query to /mcp_auth/logins on Caddy's admin
// API, and returns the response.
func (b *Bed) CallLoginsAPI(method, query string) Response {
	// A reload replaces the admin server in the background. Get retries if that resets its
	// connection, so calling it first spares the request below from that failure.
	Must(b.Caddy.Get("/config/"))

	req := Must(http.NewRequestWithContext(b.T.Context(), method, b.Caddy.Admin+"/mcp_auth/logins?"+query, nil))
	req.Close = true
	return Send(b.Client, req)
}

// ListLogins returns the page of logins that the admin API gives for query, and stops the test if
// the request fails.
func (b *Bed) ListLogins(t *testing.T, query string) LoginsPage {
	t.Helper()
	got := b.CallLoginsAPI("GET", query)
	var page LoginsPage
	if got.Status != 200 || json.Unmarshal([]byte(got.Body), &page) != nil {
		t.Fatalf("the list for %q: got %d %s", query, got.Status, got.Body)
	}
	return page
}

// ListAllSubjects reads the whole list of logins in pages of at most pageSize users. It returns the
// users' subjects, sorted and separated by spaces. It stops once it has 100 subjects, in case the
// pages never end.
func (b *Bed) ListAllSubjects(t *testing.T, pageSize int) string {
	t.Helper()
	const maxSubjects = 100
	var subjects []string
	after := ""
	for len(subjects) < maxSubjects {
		page := b.ListLogins(t, fmt.Sprintf("limit=%d&after=%s", pageSize, url.QueryEscape(after)))
		assert.Equal(t, "the page is within its limit", len(page.Users) <= pageSize, true)
		for _, user := range page.Users {
			subjects = append(subjects, user.Subject)
		}
		if page.Next == "" {
			break
		}
		after = page.Next
	}

	slices.Sort(subjects)
	return strings.Join(subjects, " ")
}

// RunLoginsCommand runs `caddy mcp-auth logins args...` against the admin API of the bed's Caddy.
func (b *Bed) RunLoginsCommand(args ...string) CommandResult {
	adminAddress := strings.TrimPrefix(b.Caddy.Admin, "http://")
	args = append([]string{"mcp-auth", "logins", "--address", adminAddress}, args...)
	return b.RunCommand("", args...)
}
