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

const defaultPageSize, maxPageSize = 100, 1000

// adminAPI serves `/mcp_auth/logins`. GET lists users with their logins, in pages, and DELETE ends logins.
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

func badRequest(format string, args ...any) error {
	return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: fmt.Errorf(format, args...)}
}

func serveLogins(w http.ResponseWriter, r *http.Request) error {
	allowedParams := map[string][]string{http.MethodGet: {"issuer", "limit", "after"}, http.MethodDelete: {"issuer", "subject", "email", "all"}}[r.Method]
	if allowedParams == nil {
		return caddy.APIError{HTTPStatus: http.StatusMethodNotAllowed, Err: errors.New("method not allowed")}
	}
	// A misspelt parameter must not widen what is ended.
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return badRequest("the query is malformed")
	}
	for name, values := range query {
		if !slices.Contains(allowedParams, name) || len(values) > 1 {
			return badRequest("%.40q is unknown or repeated; %s takes: %s", name, r.Method, strings.Join(allowedParams, ", "))
		}
	}
	servers, err := selectServers(query)
	if err != nil {
		return err
	}
	if r.Method == http.MethodGet {
		return listLogins(w, r, query, servers)
	}
	if len(servers) > 1 {
		return badRequest("the config has several issuers; give issuer with one of: %s", joinIssuers(servers))
	}
	return revokeLogins(w, r, query, servers[0].authority())
}

func selectServers(query url.Values) ([]*server, error) {
	servers := runningServers()
	if len(servers) == 0 {
		return nil, caddy.APIError{HTTPStatus: http.StatusNotFound, Err: errors.New("the config has no mcp_login")}
	}
	slices.SortFunc(servers, func(a, b *server) int { return cmp.Compare(a.issuer, b.issuer) })
	if i := slices.IndexFunc(servers, func(s *server) bool { return s.issuer == query.Get("issuer") }); i >= 0 {
		return servers[i : i+1], nil
	} else if query.Has("issuer") {
		return nil, badRequest("issuer must be one of: %s", joinIssuers(servers))
	}
	return servers, nil
}

func joinIssuers(servers []*server) string {
	var issuers []string
	for _, s := range servers {
		issuers = append(issuers, s.issuer)
	}
	return strings.Join(issuers, " ")
}

// listLogins goes through the issuers in turn. A page's next is the number of an issuer, a dot, and the last key there.
func listLogins(w http.ResponseWriter, r *http.Request, query url.Values, servers []*server) error {
	limit, err := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(defaultPageSize)))
	if err != nil || limit < 1 || limit > maxPageSize {
		return badRequest("limit must be from 1 to %d", maxPageSize)
	}
	issuerIndex, after, _ := strings.Cut(cmp.Or(query.Get("after"), "0"), ".")
	first, err := strconv.Atoi(issuerIndex)
	if err != nil || first < 0 || first >= len(servers) || after != "" && !store.IsKey(after) {
		return badRequest("after must be the next of an earlier page")
	}
	page := logins.Page{Users: []logins.User{}}
	for i := first; i < len(servers) && page.Next == ""; i, after = i+1, "" {
		users, next, err := servers[i].authority().List(r.Context(), store.Key(after), limit-len(page.Users))
		if err != nil {
			return storageError(err)
		}
		if page.Users = append(page.Users, users...); next != "" {
			page.Next = fmt.Sprintf("%d.%s", i, next)
		}
	}
	return writeJSON(w, page)
}

func revokeLogins(w http.ResponseWriter, r *http.Request, query url.Values, authority *grant.Authority) (err error) {
	query.Del("issuer")
	var result logins.RevokeResult
	switch subject, email := query.Get("subject"), query.Get("email"); {
	case len(query) == 1 && subject != "":
		err = authority.RevokeBySubject(r.Context(), subject, &result)
	case len(query) == 1 && email != "":
		err = authority.RevokeByEmail(r.Context(), email, &result)
	case len(query) == 1 && query.Get("all") == "true":
		result.All, err = true, authority.RevokeAll(r.Context())
	default:
		return badRequest("give one of subject, email and all=true")
	}
	if err != nil {
		return storageError(err)
	}
	return writeJSON(w, result)
}

func storageError(err error) error {
	return caddy.APIError{HTTPStatus: http.StatusServiceUnavailable, Err: fmt.Errorf("storage: %w", err)}
}

func writeJSON[T logins.Page | logins.RevokeResult](w http.ResponseWriter, response T) error {
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(response)
}

// Interface guard
var _ caddy.AdminRouter = adminAPI{}
