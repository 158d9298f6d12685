package sampleserver

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

// Caller is the structured result of whoami.
type Caller struct {
	// Headers holds each X-Auth-* header by its canonical name. The values of
	// a repeated header are joined by commas, so that a second one shows.
	Headers map[string]string `json:"headers"`
	// Authorization says whether that header arrived. Its value is never echoed.
	Authorization bool `json:"authorization"`
}

func whoami(_ context.Context, req *mcp.CallToolRequest, _ struct{}) (*mcp.CallToolResult, Caller, error) {
	caller := Caller{Headers: map[string]string{}}
	if req.Extra != nil { // nil on transports other than HTTP
		for name, values := range req.Extra.Header {
			if strings.HasPrefix(name, "X-Auth-") {
				caller.Headers[name] = strings.Join(values, ", ")
			}
		}
		_, caller.Authorization = req.Extra.Header["Authorization"]
	}
	return textResult(caller.String()), caller, nil
}

// String is the text result of whoami, a header a line.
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
