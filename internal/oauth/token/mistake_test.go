package token

import (
	"strings"
	"testing"
)

func TestDescribeMistakeRecognizesMistakesButNotTokens(t *testing.T) {
	for _, raw := range []string{
		"Bearer eyJa.b.c", "bearer:eyJa.b.c", "Bearer%20eyJa.b.c", "Bearer", "Authorization: Bearer eyJa.b.c", "access_token=eyJa.b.c", "undefined", "None",
		"[object Object]", "${TOKEN}", "$TOKEN", "$mcp_token", "%TOKEN%", "{{ token }}", "{env.TOKEN}", "$(cat token)", "ACCESS_TOKEN", "<token>",
		"YOUR_API_KEY_HERE", `"eyJa.b.c"`, "b'eyJa.b.c'", `{"access_token":"eyJa.b.c"}`,
		"eyJa.b.c, Bearer eyJa.b.c", "opaque,bearer opaque", "eyJa.b.c, Basic YTpi", "eyJa.b.c,eyJa.b.c",
	} {
		if mistake := DescribeMistake(raw); mistake == "" || strings.Contains(mistake, "eyJ") {
			t.Errorf("%s: got %q", raw, mistake)
		}
	}
	for _, raw := range []string{"eyJa.b.c", "ory_at_abc.def", "gho_16C7e42F", "ya29.a0Af-x_y", "$2a$10$N9qo8uLOickgx2", "Bearerx1", "nullx", "7B1F0C9A", "a/b+c==", "a,b"} {
		if mistake := DescribeMistake(raw); mistake != "" {
			t.Errorf("%s: got %q", raw, mistake)
		}
	}
}
