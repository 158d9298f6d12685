package provider

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/url"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

const maxResponseSize = 1 << 20

// httpResponse is a whole HTTP response of the provider.
type httpResponse struct {
	status int
	header http.Header
	body   []byte
}

// getWithToken calls one of the provider's APIs with a user's access token.
func getWithToken(ctx context.Context, client *http.Client, address, accessToken string) (httpResponse, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return httpResponse{}, err
	}
	req.Header.Set("Authorization", "Bearer "+accessToken)
	return send(client, req)
}

func send(client *http.Client, req *http.Request) (httpResponse, error) {
	req.Header.Set("Accept", "application/json") // GitHub answers with a form otherwise.
	req.Header.Set("User-Agent", "caddy-mcp-auth")
	resp, err := client.Do(req)
	if err != nil {
		return httpResponse{}, err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxResponseSize)) // JSON that is cut short does not parse.
	return httpResponse{resp.StatusCode, resp.Header, body}, err
}

// isHTML reports whether the body is a page. A page comes from a proxy or a firewall, and says nothing about a user.
func (r httpResponse) isHTML() bool { return bytes.HasPrefix(bytes.TrimSpace(r.body), []byte("<")) }

// fields returns the members of a JSON object as text, or the parameters of a form, which some token endpoints send.
func (r httpResponse) fields() url.Values {
	fields := url.Values{}
	err := rawjson.Object(r.body, rawjson.Lenient, func(m rawjson.Member) error {
		if !m.Value.Absent() && m.Value.Kind() != '{' && m.Value.Kind() != '[' {
			fields.Set(string(m.Name), m.Value.String())
		}
		return nil
	})
	if err == nil {
		return fields
	}
	form, err := url.ParseQuery(string(r.body))
	if err != nil || r.isHTML() {
		return url.Values{}
	}
	return form
}
