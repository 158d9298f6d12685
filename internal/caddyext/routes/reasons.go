package routes

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// AmbiguousPath is the reason for refusing a path that Caddy and an upstream could interpret
// differently.
var AmbiguousPath = refusal.New(
	"ambiguous_path",
	refusal.BadRequest(http.StatusBadRequest),
	refusal.LevelNoteworthy,
	"The path can be read as more than one place",
	"have the client send the path exactly as it is written in resource or in the route; no option relaxes this",
)
