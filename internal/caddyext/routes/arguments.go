package routes

import "bytes"

// MayReadArguments is false if nothing in the config can ask for {http.mcp_auth.arguments.*}.
func (t *Table) MayReadArguments() bool { return !t.ignoresArguments }

// ignoresArguments takes the http app's JSON. A template can name a placeholder that the config does not.
func ignoresArguments(config []byte) bool {
	return config != nil && !bytes.Contains(config, []byte("arguments.")) && !bytes.Contains(config, []byte(`"templates"`))
}
