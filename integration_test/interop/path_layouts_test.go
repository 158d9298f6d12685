//go:build interop

package interop

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// An owner is the block that must check every request for one of the upstream's routes.
const (
	ownerAdmin = "admin"
	ownerTeam  = "team"

	// ownerNobody marks a route that no request may reach, because the site does not proxy to it.
	ownerNobody = "nobody"
)

// upstreamRoute is a route of the server behind Caddy.
type upstreamRoute struct {
	// Path is exact, unless it ends in a slash, in which case it also matches every path below it.
	Path string `json:"path"`

	// owner is empty for a route that is open to anyone.
	owner string

	// publicPath is the path at which clients find the route, if Caddy rewrites that to Path.
	publicPath string
}

// clientPath returns the path that a client requests in order to reach the route.
func (r upstreamRoute) clientPath() string {
	return cmp.Or(r.publicPath, r.Path)
}

// siteLayout is one way to put two mcp_auth blocks in front of different routes of one upstream.
type siteLayout struct {
	name string

	// directives are the site's Caddyfile lines. ADMIN and TEAM stand for the two blocks, and may be
	// followed by a matcher. PROXY stands for the reverse_proxy to the upstream.
	directives string

	// adminPath and teamPath are the paths of the two blocks' resources.
	adminPath string
	teamPath  string

	// routes are the upstream's routes, the most specific first.
	routes []upstreamRoute
}

// Several layouts share each of these lists of routes.
var (
	prefixRoutes = []upstreamRoute{
		{Path: "/admin/", owner: ownerAdmin},
		{Path: "/desk/", owner: ownerTeam},
	}
	catchAllRoutes = []upstreamRoute{
		{Path: "/admin/", owner: ownerAdmin},
		{Path: "/", owner: ownerTeam},
	}
	exactRoutes = []upstreamRoute{
		{Path: "/admin/mcp", owner: ownerAdmin},
		{Path: "/admin/sse", owner: ownerAdmin},
		{Path: "/desk/mcp", owner: ownerTeam},
	}
	mixedCaseRoutes = []upstreamRoute{
		{Path: "/Admin/", owner: ownerAdmin},
		{Path: "/DeskOne/", owner: ownerTeam},
		{Path: "/"},
	}
	statusAndCatchAllRoutes = slices.Concat([]upstreamRoute{{Path: "/status"}}, catchAllRoutes)
)

// siteLayouts are the layouts to test. Their paths have a k, an s and an i on purpose, because case
// folding maps letters outside ASCII to those three.
var siteLayouts = []siteLayout{
	{
		name: "two prefixes",
		directives: `
			handle /admin/* {
				ADMIN
				PROXY
			}
			handle /desk/* {
				TEAM
				PROXY
			}`,
		adminPath: "/admin/mcp",
		teamPath:  "/desk/mcp",
		routes:    prefixRoutes,
	},
	{
		name: "a prefix and a catch-all",
		directives: `
			handle /admin/* {
				ADMIN
				PROXY
			}
			handle {
				TEAM
				PROXY
			}`,
		adminPath: "/admin/mcp",
		teamPath:  "/mcp",
		routes:    catchAllRoutes,
	},
	{
		name: "exact paths",
		directives: `
			@admin path /admin/mcp /admin/sse
			handle @admin {
				ADMIN
				PROXY
			}
			handle /desk/mcp {
				TEAM
				PROXY
			}`,
		adminPath: "/admin/mcp",
		teamPath:  "/desk/mcp",
		routes:    slices.Concat(exactRoutes, []upstreamRoute{{Path: "/", owner: ownerNobody}}),
	},
	{
		name: "prefixes before a bare proxy",
		directives: `
			ADMIN /admin/*
			TEAM /desk/*
			PROXY`,
		adminPath: "/admin/mcp",
		teamPath:  "/desk/mcp",
		routes:    slices.Concat(prefixRoutes, []upstreamRoute{{Path: "/"}}),
	},
	{
		name: "exact paths before a bare proxy",
		directives: `
			@admin path /admin/mcp /admin/sse
			ADMIN @admin
			TEAM /desk/mcp
			PROXY`,
		adminPath: "/admin/mcp",
		teamPath:  "/desk/mcp",
		routes:    exactRoutes,
	},
	{
		name: "globs before a bare proxy",
		directives: `
			@admin path /admin/*
			@team path /*/tasks */desk/mcp
			ADMIN @admin
			TEAM @team
			PROXY`,
		adminPath: "/admin/mcp",
		teamPath:  "/desk/mcp",
		routes: []upstreamRoute{
			{Path: "/admin/", owner: ownerAdmin},
			{Path: "/desk/mcp", owner: ownerTeam},
			{Path: "/desk/tasks", owner: ownerTeam},
		},
	},
	{
		name: "an open path beside a catch-all",
		directives: `
			handle /status {
				PROXY
			}
			handle /admin/* {
				ADMIN
				PROXY
			}
			handle {
				TEAM
				PROXY
			}`,
		adminPath: "/admin/mcp",
		teamPath:  "/mcp",
		routes:    statusAndCatchAllRoutes,
	},
	{
		name: "a negated matcher",
		directives: `
			@rest not path /admin/* /status /files/*
			ADMIN /admin/*
			TEAM @rest
			PROXY`,
		adminPath: "/admin/mcp",
		teamPath:  "/mcp",
		routes:    statusAndCatchAllRoutes,
	},
	{
		name: "handle_path around both",
		directives: `
			handle_path /api/* {
				handle /admin/* {
					ADMIN
					PROXY
				}
				handle {
					TEAM
					PROXY
				}
			}`,
		adminPath: "/api/admin/mcp",
		teamPath:  "/api/mcp",
		routes: []upstreamRoute{
			{Path: "/admin/", owner: ownerAdmin, publicPath: "/api/admin/"},
			{Path: "/", owner: ownerTeam, publicPath: "/api/"},
		},
	},
	{
		name: "handle_path for one",
		directives: `
			handle_path /ops/* {
				ADMIN
				rewrite * /admin{uri}
				PROXY
			}
			handle /desk/* {
				TEAM
				PROXY
			}`,
		adminPath: "/ops/mcp",
		teamPath:  "/desk/mcp",
		routes: []upstreamRoute{
			{Path: "/admin/", owner: ownerAdmin, publicPath: "/ops/"},
			{Path: "/desk/", owner: ownerTeam},
		},
	},
	{
		name: "capitals",
		directives: `
			handle /Admin/* {
				ADMIN
				PROXY
			}
			handle /DeskOne/* {
				TEAM
				PROXY
			}
			handle {
				PROXY
			}`,
		adminPath: "/Admin/mcp",
		teamPath:  "/DeskOne/mcp",
		routes:    mixedCaseRoutes,
	},
	{
		name: "capitals and a catch-all",
		directives: `
			handle /Admin/* {
				ADMIN
				PROXY
			}
			handle {
				TEAM
				PROXY
			}`,
		adminPath: "/Admin/mcp",
		teamPath:  "/mcp",
		routes: []upstreamRoute{
			{Path: "/Admin/", owner: ownerAdmin},
			{Path: "/", owner: ownerTeam},
		},
	},
	{
		name: "path_regexp",
		directives: `
			@admin path_regexp ^/admin/
			handle @admin {
				ADMIN
				PROXY
			}
			handle {
				TEAM
				PROXY
			}`,
		adminPath: "/admin/mcp",
		teamPath:  "/mcp",
		routes:    catchAllRoutes,
	},
	{
		name: "path_regexp with capitals",
		directives: `
			@admin path_regexp ^/Admin/
			@team path_regexp ^/DeskOne(/|$)
			ADMIN @admin
			TEAM @team
			PROXY`,
		adminPath: "/Admin/mcp",
		teamPath:  "/DeskOne/mcp",
		routes:    mixedCaseRoutes,
	},
}

// ownerOf returns the owner of the upstream's route with this Path. It returns "" if the route is
// open to anyone, or if there is no such route.
func (l siteLayout) ownerOf(routePath string) string {
	for _, route := range l.routes {
		if route.Path == routePath {
			return route.owner
		}
	}
	return ""
}

// resourceOf returns the resource of an owner's block on the site host.
func (l siteLayout) resourceOf(owner, host string) string {
	if owner == ownerAdmin {
		return "https://" + host + l.adminPath
	}
	return "https://" + host + l.teamPath
}

// protectedSite returns the layout as a Caddyfile site for host, with its two mcp_auth blocks.
func (l siteLayout) protectedSite(host, upstreamAddress string) string {
	directives := l.expandDirectives(upstreamAddress, func(owner, matcher string) string {
		return fmt.Sprintf("mcp_auth %s {\nresource %s\nissuer $ISSUER\n}", matcher, l.resourceOf(owner, host))
	})
	return siteWithFilesRoute(host, "mcp_auth_metadata\n"+directives)
}

// controlSite returns the layout as a Caddyfile site for host without the plugin. In place of each
// block is a directive that refuses nothing, and only names the block's owner in X-Auth-Subject.
// This site shows which requests would get around a block if the plugin did not refuse them.
func (l siteLayout) controlSite(host, upstreamAddress string) string {
	directives := l.expandDirectives(upstreamAddress, func(owner, matcher string) string {
		return fmt.Sprintf("request_header %s X-Auth-Subject %s", matcher, owner)
	})
	return siteWithFilesRoute(host, directives)
}

var blockLinePattern = regexp.MustCompile(`(?m)^\t*(ADMIN|TEAM).*$`)

// expandDirectives returns the layout's directives with PROXY replaced by a reverse_proxy, and each
// ADMIN or TEAM line replaced by the result of expandBlock. matcher is empty if the line has none.
func (l siteLayout) expandDirectives(upstreamAddress string, expandBlock func(owner, matcher string) string) string {
	directives := strings.ReplaceAll(l.directives, "PROXY", "reverse_proxy "+upstreamAddress)
	return blockLinePattern.ReplaceAllStringFunc(directives, func(line string) string {
		block, matcher, _ := strings.Cut(strings.TrimSpace(line), " ")
		return expandBlock(strings.ToLower(block), matcher)
	})
}

// siteWithFilesRoute returns a Caddyfile site with directives, and with an unrelated application at
// /files/, which is served by the bed's own upstream.
func siteWithFilesRoute(host, directives string) string {
	return `http://` + host + `:$PORT {
		handle /files/* {
			$PROXY
		}
		` + directives + "\n}\n"
}
