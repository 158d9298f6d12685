package routes

import (
	"bytes"
	"encoding/json"
	"reflect"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// rawHTTPApp returns the JSON of the http app in the config that ctx is loading, or nil if it is not
// available. It reads an unexported field by reflection, because Caddy has no API for this.
func rawHTTPApp(ctx caddy.Context) []byte {
	config := reflect.ValueOf(ctx).FieldByName("cfg")
	if !config.IsValid() || config.Type() != reflect.TypeFor[*caddy.Config]() || config.IsNil() {
		return nil
	}
	return (*caddy.Config)(config.UnsafePointer()).AppsRaw["http"]
}

// ignoresArguments reports whether the http app's JSON proves that nothing uses a placeholder of the
// form {http.mcp_auth.arguments.*}. A nil config proves nothing. Nor does one with the templates
// handler, since a template can use a placeholder that the config does not mention.
func ignoresArguments(config []byte) bool {
	return config != nil &&
		!bytes.Contains(config, []byte("arguments.")) &&
		!bytes.Contains(config, []byte(`"templates"`))
}

// DeclaredHandlers is FindHandlers for the config that ctx is loading. It also finds the handlers
// that Caddy has not loaded yet.
func DeclaredHandlers(ctx caddy.Context, name string) ([]json.RawMessage, error) {
	return FindHandlers(rawHTTPApp(ctx), name)
}

// FindHandlers returns the config of each handler with the given name, such as "mcp_auth", at any
// depth of a JSON value. The configs lack the "handler" key.
func FindHandlers(value rawjson.Value, name string) ([]json.RawMessage, error) {
	kind := value.Kind()
	isContainer := kind == '[' || kind == '{'
	if !isContainer || !bytes.Contains(value, []byte(`"`+name+`"`)) {
		return nil, nil
	}

	var found []json.RawMessage
	descend := func(member rawjson.Member) error {
		inner, err := FindHandlers(member.Value, name)
		found = append(found, inner...)
		return err
	}
	if kind == '[' {
		err := rawjson.Array(value, rawjson.Lenient, descend)
		return found, err
	}

	handlerName, config, err := SplitHandler(json.RawMessage(value))
	if err != nil || handlerName == name {
		return []json.RawMessage{config}, err
	}
	err = rawjson.Object(value, rawjson.Lenient, descend)
	return found, err
}

// SplitHandler splits a handler's JSON object into the value of its "handler" key and the rest,
// which is the module's own config. The name is empty for an object that is not a handler.
func SplitHandler(raw json.RawMessage) (name string, config json.RawMessage, err error) {
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(raw, &fields); err != nil {
		return "", nil, err
	}
	_ = json.Unmarshal(fields["handler"], &name) // On an error, the name stays empty.
	delete(fields, "handler")
	config, err = json.Marshal(fields)
	return name, config, err
}
