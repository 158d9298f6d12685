package login

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer/logins"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

func init() {
	caddy.RegisterModule(adminAPI{})
}

// These are numbers of users on one page of the list.
const (
	defaultPageSize = 100
	maxPageSize     = 1000
)

// adminAPI serves `/mcp_auth/logins` in Caddy's admin API. GET lists users with their logins, one
// page at a time, and DELETE revokes logins.
type adminAPI struct{}

// CaddyModule returns the Caddy module information.
func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "admin.api.mcp_login",
		New: func() caddy.Module { return new(adminAPI) },
	}
}

// Routes implements caddy.AdminRouter.
func (adminAPI) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{{Pattern: logins.Path, Handler: caddy.AdminHandlerFunc(serveLogins)}}
}

// serveLogins lists logins for a GET and revokes logins for a DELETE. If the config has several
// issuers, a DELETE must name one of them.
func serveLogins(w http.ResponseWriter, r *http.Request) error {
	query, err := parseAdminQuery(r)
	if err != nil {
		return err
	}
	servers, err := selectServers(query)
	if err != nil {
		return err
	}

	if r.Method == http.MethodGet {
		return listLogins(w, r, query, servers)
	}
	if len(servers) > 1 {
		return badRequest("the config has several issuers; set the issuer parameter to one of: %s", joinIssuers(servers))
	}
	return revokeLogins(w, r, query, servers[0].authority())
}

// parseAdminQuery returns the query of a GET or DELETE, and an error for any other method. It
// refuses unknown and repeated parameters, so that a typing mistake can't revoke more logins than
// the operator meant.
func parseAdminQuery(r *http.Request) (url.Values, error) {
	var allowedParams []string
	switch r.Method {
	case http.MethodGet:
		allowedParams = []string{"issuer", "limit", "after"}
	case http.MethodDelete:
		allowedParams = []string{"issuer", "subject", "email", "all"}
	default:
		return nil, caddy.APIError{HTTPStatus: http.StatusMethodNotAllowed, Err: errors.New("method not allowed")}
	}

	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, badRequest("the query is malformed")
	}
	for name, values := range query {
		if !slices.Contains(allowedParams, name) || len(values) > 1 {
			return nil, badRequest("the parameter %.40q is unknown or repeated; %s accepts: %s",
				name, r.Method, strings.Join(allowedParams, ", "))
		}
	}
	return query, nil
}

// selectServers returns the running server that the issuer parameter names or, without that
// parameter, all running servers sorted by issuer. It returns at least one server or an error.
func selectServers(query url.Values) ([]*server, error) {
	servers := runningServers()
	if len(servers) == 0 {
		return nil, caddy.APIError{HTTPStatus: http.StatusNotFound, Err: errors.New("the config has no mcp_login")}
	}
	slices.SortFunc(servers, func(a, b *server) int { return cmp.Compare(a.issuer, b.issuer) })
	if !query.Has("issuer") {
		return servers, nil
	}

	selected := findServer(servers, query.Get("issuer"))
	if selected == nil {
		return nil, badRequest("issuer must be one of: %s", joinIssuers(servers))
	}
	return []*server{selected}, nil
}

// joinIssuers returns the servers' issuers, separated by spaces, for an error message.
func joinIssuers(servers []*server) string {
	var issuers []string
	for _, s := range servers {
		issuers = append(issuers, s.issuer)
	}
	return strings.Join(issuers, " ")
}

// listLogins writes one page of users with their logins, going through the servers in order. A full
// page has a cursor that the caller passes back in the after parameter, even if no more users
// follow.
func listLogins(w http.ResponseWriter, r *http.Request, query url.Values, servers []*server) error {
	limit, err := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(defaultPageSize)))
	if err != nil || limit < 1 || limit > maxPageSize {
		return badRequest("limit must be from 1 to %d", maxPageSize)
	}
	firstServer, afterKey, ok := parseCursor(query.Get("after"), len(servers))
	if !ok {
		return badRequest("after must be the value of next from an earlier page")
	}

	page := logins.Page{Users: []logins.User{}}
	for i := firstServer; i < len(servers); i++ {
		users, nextKey, err := servers[i].authority().ListUsers(r.Context(), afterKey, limit-len(page.Users))
		if err != nil {
			return storageError(err)
		}
		page.Users = append(page.Users, users...)
		if nextKey != "" {
			page.Next = fmt.Sprintf("%d.%s", i, nextKey)
			break
		}
		afterKey = "" // The next server is listed from its beginning.
	}
	return writeJSON(w, page)
}

// parseCursor splits the cursor of a page, which is the index of a server, a dot, and the key of the
// last user listed there. An empty cursor means the beginning of the first server.
func parseCursor(cursor string, serverCount int) (serverIndex int, afterKey store.Key, ok bool) {
	if cursor == "" {
		return 0, "", true
	}
	index, key, _ := strings.Cut(cursor, ".")
	serverIndex, err := strconv.Atoi(index)
	if err != nil || serverIndex < 0 || serverIndex >= serverCount {
		return 0, "", false
	}
	if key != "" && !store.IsKey(key) {
		return 0, "", false
	}
	return serverIndex, store.Key(key), true
}

// revokeLogins revokes the logins that the query selects, and writes the result. Apart from issuer,
// the query must have exactly one of subject, email and all=true.
func revokeLogins(w http.ResponseWriter, r *http.Request, query url.Values, authority *grant.Authority) error {
	query.Del("issuer")
	hasOneSelector := len(query) == 1
	subject := query.Get("subject")
	email := query.Get("email")

	var result logins.RevokeResult
	var err error
	switch {
	case hasOneSelector && subject != "":
		err = authority.RevokeBySubject(r.Context(), subject, &result)
	case hasOneSelector && email != "":
		err = authority.RevokeByEmail(r.Context(), email, &result)
	case hasOneSelector && query.Get("all") == "true":
		result.All = true
		err = authority.RevokeAll(r.Context())
	default:
		return badRequest("give exactly one of the parameters subject, email and all=true")
	}
	if err != nil {
		return storageError(err)
	}
	return writeJSON(w, result)
}

// badRequest returns an error that Caddy's admin API sends with status 400.
func badRequest(format string, args ...any) error {
	return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: fmt.Errorf(format, args...)}
}

// storageError wraps a storage failure in an error that Caddy's admin API sends with status 503.
func storageError(err error) error {
	return caddy.APIError{HTTPStatus: http.StatusServiceUnavailable, Err: fmt.Errorf("storage: %w", err)}
}

// writeJSON writes a successful response of the admin API.
func writeJSON[T logins.Page | logins.RevokeResult](w http.ResponseWriter, response T) error {
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(response)
}

// Interface guard
var _ caddy.AdminRouter = adminAPI{}
