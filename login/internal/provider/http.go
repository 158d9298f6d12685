package provider

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/url"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// maxResponseSize is the number of bytes that are read from the body of a provider's response.
const maxResponseSize = 1 << 20

// httpResponse is a response from the provider whose body has been read.
type httpResponse struct {
	status int
	header http.Header
	body   []byte
}

// getWithToken sends a GET to one of the provider's APIs, with a user's access token as the bearer
// token.
func getWithToken(ctx context.Context, client *http.Client, endpoint, accessToken string) (httpResponse, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, endpoint, nil)
	if err != nil {
		return httpResponse{}, err
	}
	req.Header.Set("Authorization", "Bearer "+accessToken)
	return send(client, req)
}

// send sends a request to the provider and reads the response, whatever its status. A body that
// exceeds maxResponseSize is cut short, after which it does not parse as JSON.
func send(client *http.Client, req *http.Request) (httpResponse, error) {
	req.Header.Set("Accept", "application/json") // Without this, GitHub responds with a form.
	req.Header.Set("User-Agent", "caddy-mcp-auth")
	resp, err := client.Do(req)
	if err != nil {
		return httpResponse{}, err
	}
	defer func() { _ = resp.Body.Close() }()

	body, err := io.ReadAll(io.LimitReader(resp.Body, maxResponseSize))
	return httpResponse{status: resp.StatusCode, header: resp.Header, body: body}, err
}

// isBusyStatus reports whether a 4xx status only asks the caller to try again later, and so is not a
// refusal.
func isBusyStatus(status int) bool {
	return status == http.StatusTooManyRequests || status == http.StatusRequestTimeout
}

// isHTML reports whether the body looks like an HTML page. Such a page usually comes from a proxy or
// a firewall, so it says nothing about the user.
func (r httpResponse) isHTML() bool {
	return bytes.HasPrefix(bytes.TrimSpace(r.body), []byte("<"))
}

// fields returns the string, number and boolean members of a JSON body as text. If the body is not a
// JSON object, it is parsed as a form, which some token endpoints send. Any other body has no fields.
func (r httpResponse) fields() url.Values {
	fields := url.Values{}
	err := rawjson.Object(r.body, rawjson.Lenient, func(member rawjson.Member) error {
		if !member.Value.Absent() && member.Value.Kind() != '{' && member.Value.Kind() != '[' {
			fields.Set(string(member.Name), member.Value.String())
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
