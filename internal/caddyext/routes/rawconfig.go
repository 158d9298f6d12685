package routes

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// FindHandlers returns the config of each handler with this name, at any depth of a JSON config.
func FindHandlers(value rawjson.Value, name string) (found []json.RawMessage, err error) {
	descend := func(m rawjson.Member) error {
		inner, err := FindHandlers(m.Value, name)
		found = append(found, inner...)
		return err
	}
	switch kind := value.Kind(); {
	case kind != '[' && kind != '{', !bytes.Contains(value, []byte(`"`+name+`"`)):
		return nil, nil
	case kind == '[':
		err = rawjson.Array(value, rawjson.Lenient, descend)
		return found, err
	}
	own, config, err := SplitHandler(json.RawMessage(value))
	if err != nil || own == name {
		return []json.RawMessage{config}, err
	}
	err = rawjson.Object(value, rawjson.Lenient, descend)
	return found, err
}

// DeclaredHandlers is FindHandlers for the config that is being loaded, in which Caddy may not have come to them yet.
func DeclaredHandlers(ctx caddy.Context, name string) ([]json.RawMessage, error) {
	return FindHandlers(rawHTTPApp(ctx), name)
}

// Reaches reports whether a GET of target can come to a handler that answers it, before any block asks for a token.
// It errs on the side of yes.
func (t *Table) Reaches(handler caddyhttp.MiddlewareHandler, target *url.URL) bool {
	if t.server == noServer || !t.isLoaded() {
		return true
	}
	r := t.clientRequest(&Block{Handler: handler, URL: target})
	return slices.ContainsFunc(traitCombinations(t.locationsOf(handler)), func(c requestTraits) bool {
		w := requestTraits{address: c.address}.newWalker(t, r, http.MethodGet, target.EscapedPath())
		w.soughtHandler = handler
		result := w.run(nil)
		return result.inconclusive || result.responder == handler
	})
}
