// Package routes works out which handlers a request would reach in a Caddy server's routes,
// without serving the request. The plugin uses that to refuse paths that could bypass an mcp_auth
// block, and to warn of configs that leave a resource unguarded.
//
// # The problem
//
// Caddy routes by a decoded and cleaned path, but reverse_proxy forwards the path as the client
// sent it, and the upstream may interpret that path differently. Take this site:
//
//	mcp_auth_metadata
//	handle /admin/* {
//		mcp_auth { ... }
//		reverse_proxy localhost:8000
//	}
//	handle {
//		reverse_proxy localhost:8000
//	}
//
// To Caddy, /admin;x/mcp is not under /admin/*, so the request takes the second route and needs no
// token. Tomcat drops ";x" and serves /admin/mcp. Such a path is called ambiguous, and the first
// handler of the plugin that sees it (here mcp_auth_metadata) responds with 400.
//
// # How the check works
//
// [Table.CheckPath] does the following:
//
//  1. It accepts a known path, which is the exact path of a configured resource.
//  2. It refuses a target that is not a path, has a dot segment or exceeds a limit.
//  3. It lists the path variants, which are the paths that some server could take this one for.
//     The example has three: /admin;x/mcp, /admin/mcp and /admin.
//  4. It walks each variant through the routes. A walk mirrors Caddy's loop over the routes and
//     calls Caddy's own matchers and rewrites, but runs no handler that would respond. Its
//     routeResult lists the blocks on the way and the handler that would respond.
//  5. It repeats the walks in each matchMode, because servers also differ in whether case and a
//     final slash matter.
//  6. It refuses the path if a result has other blocks than Caddy's own result has. In the example,
//     Caddy's result has no block, and that of /admin/mcp has one. compareModes and compareLenient
//     make exceptions for differences that bypass nothing.
//
// referenceCheckRefuses in reference_test.go is this algorithm with nothing added for speed, and is
// a good place to start an audit.
//
// # Files
//
// The check of a request's path:
//
//	table.go       Servers and Table: the routes and blocks of each server
//	checkpath.go   CheckPath, and the comparison of route results
//	variants.go    path variants, dot segments and the limits on a path's size
//	walk.go        the walk through routes and handlers
//	match.go       the evaluation of matchers in each matchMode
//	result.go      routeResult
//	patterns.go    path patterns in their original case, which Caddy discards
//	budget.go      the limit on the work for one path
//	reasons.go     the refusal
//
// Optimizations, which a seeded test compares with the reference check. They never change a route
// result. They do change how much of the budget a walk uses, and so which paths cost too much:
//
//	index.go       skips the routes whose host or path prefix rules the request out
//	literals.go    skips the patterns whose literal text the path lacks
//	lightweight.go walks without setting up placeholders, where no route needs them
//
// Other uses of a walk, and their callers:
//
//	layout.go      the warnings at load, for the mcp_auth app and the explain command
//	traits.go      the headers, parameters and addresses that those warnings try
//	site.go        where each handler is in the routes, and which blocks a host has
//	otherroute.go  whether a well-known path is another server's, for step/metadata
//	publicpath.go  the public path of an HTTP+SSE endpoint, for step/response
//	login.go       what mcp_login needs to know about the routes around it
//	load.go        loading routes outside a running server, for the explain command
//	rawconfig.go   searching the config's JSON, for mcp_login and the commands
//
// docs/routing.md describes the behaviour for operators.
package routes
