package sampleserver

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

// Caller is the structured result of the whoami tool.
type Caller struct {
	// Headers has each X-Auth-* request header under its canonical name. The values of a repeated
	// header are joined by commas, so that a test can see a second value.
	Headers map[string]string `json:"headers"`
	// Authorization reports whether the request had an Authorization header. The header's value is
	// never echoed.
	Authorization bool `json:"authorization"`
}

// whoami is the whoami tool. It reports the identity headers that reached the server, which shows
// what mcp_auth added to the request and whether it removed the access token.
func whoami(_ context.Context, req *mcp.CallToolRequest, _ struct{}) (*mcp.CallToolResult, Caller, error) {
	caller := Caller{Headers: map[string]string{}}
	// Extra is nil on transports other than HTTP.
	if req.Extra != nil {
		for name, values := range req.Extra.Header {
			if strings.HasPrefix(name, "X-Auth-") {
				caller.Headers[name] = strings.Join(values, ", ")
			}
		}
		_, caller.Authorization = req.Extra.Header["Authorization"]
	}
	return textResult(caller.String()), caller, nil
}

// String returns the text result of the whoami tool: one line for each header, sorted by name, and
// a last line that says whether the Authorization header was present.
func (c Caller) String() string {
	var lines strings.Builder
	for _, name := range slices.Sorted(maps.Keys(c.Headers)) {
		fmt.Fprintf(&lines, "%s: %s\n", name, c.Headers[name])
	}
	if c.Authorization {
		return lines.String() + "Authorization: present"
	}
	return lines.String() + "Authorization: absent"
}
