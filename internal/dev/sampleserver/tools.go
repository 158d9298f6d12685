package sampleserver

import (
	"context"
	"fmt"
	"runtime"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

// docs are the lines that search_docs searches.
var docs = []string{
	"A public tool needs no login.",
	"A token is good only for the resource that it names.",
	"A step-up is a second login that asks for more scope.",
}

// These are the tools' arguments. All are optional, so that any tool can be called by name alone.
type (
	searchArgs struct {
		Query string `json:"query,omitempty" jsonschema:"text to look for; empty matches everything"`
	}
	noteArgs struct {
		Text string `json:"text,omitempty" jsonschema:"what the note says"`
	}
)

// The tools below declare their output type as any, because with any other type the SDK adds
// structured content to the result.

// searchDocs is the search_docs tool. It returns the lines of docs that contain the query, ignoring
// case.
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

// createNote is the create_note tool. It echoes the note's text and stores nothing.
func createNote(_ context.Context, _ *mcp.CallToolRequest, args noteArgs) (*mcp.CallToolResult, any, error) {
	return textResult(fmt.Sprintf("Created the note %q.", args.Text)), nil, nil
}

// debugDump is the debug_dump tool, an example of a tool that a policy would deny. It returns the Go
// version and the number of goroutines.
func debugDump(context.Context, *mcp.CallToolRequest, struct{}) (*mcp.CallToolResult, any, error) {
	return textResult(fmt.Sprintf("%s, %d goroutines", runtime.Version(), runtime.NumGoroutine())), nil, nil
}

// textResult returns a tool result with text as its only content.
func textResult(text string) *mcp.CallToolResult {
	return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: text}}}
}
