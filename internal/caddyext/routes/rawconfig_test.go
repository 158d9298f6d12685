package routes

import "testing"

func TestArgumentsAreIgnoredOnlyWhereTheConfigShowsIt(t *testing.T) {
	for config, want := range map[string]bool{
		`{"value":"{http.mcp_auth.name}"}`:          true,
		`{"value":"{http.mcp_auth.arguments.env}"}`: false,
		`{"handler":"templates"}`:                   false,
	} {
		if ignoresArguments([]byte(config)) != want {
			t.Errorf("%s: want %v", config, want)
		}
	}
	if ignoresArguments(nil) {
		t.Error("an unavailable config is assumed to ignore the arguments")
	}
}
