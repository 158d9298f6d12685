package sampleserver

import (
	"context"
	"fmt"
	"runtime"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

var docs = []string{
	"A public tool needs no login.",
	"A token is good only for the resource that it names.",
	"A step-up is a second login that asks for more scope.",
}

// Every argument is optional, so that any tool can be called by name alone.
type (
	searchArgs struct {
		Query string `json:"query,omitempty" jsonschema:"text to look for; empty matches everything"`
	}
	noteArgs struct {
		Text string `json:"text,omitempty" jsonschema:"what the note says"`
	}
)

// The SDK sends a result without structured content only if its type is any.

func searchDocs(_ context.Context, _ *mcp.CallToolRequest, args searchArgs) (*mcp.CallToolResult, any, error) {
	var found []string
	for _, line := range docs {
		if strings.Contains(strings.ToLower(line), strings.ToLower(args.Query)) {
			found = append(found, line)
		}
	}
	if len(found) == 0 {
		return textResult("Nothing matches."), nil, nil
	}
	return textResult(strings.Join(found, "\n")), nil, nil
}

func createNote(_ context.Context, _ *mcp.CallToolRequest, args noteArgs) (*mcp.CallToolResult, any, error) {
	return textResult(fmt.Sprintf("Created the note %q.", args.Text)), nil, nil
}

func debugDump(context.Context, *mcp.CallToolRequest, struct{}) (*mcp.CallToolResult, any, error) {
	return textResult(fmt.Sprintf("%s, %d goroutines", runtime.Version(), runtime.NumGoroutine())), nil, nil
}

func textResult(s string) *mcp.CallToolResult {
	return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: s}}}
}
