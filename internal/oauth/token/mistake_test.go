package token

import (
	"strings"
	"testing"
)

func TestDescribeMistakeRecognizesMistakesButNotTokens(t *testing.T) {
	mistakes := []string{
		"Bearer eyJa.b.c", "bearer:eyJa.b.c", "Bearer%20eyJa.b.c", "Bearer",
		"Authorization: Bearer eyJa.b.c", "access_token=eyJa.b.c",
		"undefined", "None", "[object Object]",
		"${TOKEN}", "$TOKEN", "$mcp_token", "%TOKEN%", "{{ token }}", "{env.TOKEN}", "$(cat token)",
		"ACCESS_TOKEN", "<token>", "YOUR_API_KEY_HERE",
		`"eyJa.b.c"`, "b'eyJa.b.c'", `{"access_token":"eyJa.b.c"}`,
		"eyJa.b.c, Bearer eyJa.b.c", "opaque,bearer opaque", "eyJa.b.c, Basic YTpi", "eyJa.b.c,eyJa.b.c",
	}
	for _, raw := range mistakes {
		if description := DescribeMistake(raw); description == "" || strings.Contains(description, "eyJ") {
			t.Errorf("%s: got %q", raw, description)
		}
	}

	possibleTokens := []string{
		"eyJa.b.c", "ory_at_abc.def", "gho_16C7e42F", "ya29.a0Af-x_y", "$2a$10$N9qo8uLOickgx2",
		"Bearerx1", "nullx", "7B1F0C9A", "a/b+c==", "a,b",
	}
	for _, raw := range possibleTokens {
		if description := DescribeMistake(raw); description != "" {
			t.Errorf("%s: got %q", raw, description)
		}
	}
}
