package main

import (
	"embed"
	"fmt"
	"io/fs"
	"net/http"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

const (
	mediaTypeJSON = "application/json"
	mediaTypeSSE  = "text/event-stream"
)

// oneRulePolicy is the policy of the group "sizes". It hides the tools whose names start with admin_.
const oneRulePolicy = "policy {\ntool admin_* deny\n}"

// payload is a request and the upstream's response to it, one of which is large.
type payload struct {
	name    string
	request request
	// inSession is true if the request must be given a sealed session ID before it is sent.
	inSession bool
	// mediaType is the response's Content-Type.
	mediaType    string
	responseBody string
	// hiddenBytes is how many bytes oneRulePolicy removes from the response body.
	hiddenBytes int
}

// ownSource is this command's source code, which serves as realistic text for large payloads.
//
//go:embed *.go
var ownSource embed.FS

// sourceText returns a quoted JSON string of about size bytes, made by repeating the lines of this
// command's source code.
func sourceText(size int) string {
	var source []byte
	names, _ := fs.Glob(ownSource, "*.go") // The pattern is well formed.
	for _, name := range names {
		file, _ := ownSource.ReadFile(name) // Reading an embedded file can't fail.
		source = append(source, file...)
	}

	var escaped strings.Builder
	for escaped.Len() < size {
		for line := range strings.Lines(string(source)) {
			if escaped.Len() >= size {
				break
			}
			quoted, _ := jsontext.AppendQuote(nil, line) // Go source is valid UTF-8.
			escaped.Write(quoted[1 : len(quoted)-1])
		}
	}
	return `"` + escaped.String() + `"`
}

// sourceCallPayload returns a tool call that has one long string of source code as an argument.
func sourceCallPayload(token string, kilobytes int) payload {
	return payload{
		name:         fmt.Sprintf("Call with %d KB of source text", kilobytes),
		request:      toolCallWithArguments(token, `{"path":"main.go","content":`+sourceText(kilobytes*1000)+`}`),
		mediaType:    mediaTypeJSON,
		responseBody: toolResult,
	}
}

// recordsCallPayload returns a tool call that has a long array of small objects as an argument.
func recordsCallPayload(token string, kilobytes int) payload {
	const recordFormat = `{"id":"%06d","done":false,"text":"one line of a document, with a \"quote\""}`
	return payload{
		name:         fmt.Sprintf("Call with %d KB of records", kilobytes),
		request:      toolCallWithArguments(token, `{"rows":[`+joinToSize(recordFormat, kilobytes*1000)+`]}`),
		mediaType:    mediaTypeJSON,
		responseBody: toolResult,
	}
}

// largeResultPayload returns a small tool call in a session, whose result is a long text.
func largeResultPayload(token, mediaType string, megabytes int) payload {
	call := payload{
		name:      fmt.Sprintf("Result of %d MB in a session", megabytes),
		request:   toolCall(token),
		inSession: true,
	}
	return call.withResult(mediaType, `{"content":[{"type":"text","text":`+sourceText(megabytes*1e6)+`}]}`)
}

// toolListPayload returns a tools/list request whose result has toolCount tools of 880 bytes each.
// oneRulePolicy hides every tenth tool. If neverRepeats is true, the last tool has a serial number
// that differs in each response, so that mcp_auth's cache of lists never has the list.
func toolListPayload(token, mediaType string, toolCount int, neverRepeats bool) payload {
	const propertyFormat = `"option_%d":{"type":"string","description":"Narrows the search to the documents that have this value."}`
	description := strings.Repeat(`Finds the documents that match a \"query\", and returns their titles.\n`, 3)
	afterName := `","description":"` + description +
		`","inputSchema":{"type":"object","properties":{` + joinNumbered(propertyFormat, 5) +
		`},"required":["option_0"]},"annotations":{"readOnlyHint":true}}`

	list := payload{
		name:    fmt.Sprintf("List of %d tools", toolCount),
		request: rpcRequest(token, "tools/list", "{}"),
	}
	tools := make([]string, toolCount)
	for i := range tools {
		tools[i] = fmt.Sprintf(`{"name":"query_%04d%s`, i, afterName)
		if i%10 == 5 {
			tools[i] = strings.Replace(tools[i], "query_", "admin_", 1)
			list.hiddenBytes += len(tools[i]) + len(",")
		}
	}
	if neverRepeats {
		list.name += " that never repeats"
		tools[toolCount-1] = strings.Replace(tools[toolCount-1], "document", serialPlaceholder, 1)
	}
	return list.withResult(mediaType, `{"tools":[`+strings.Join(tools, ",")+`]}`)
}

// withResult returns a copy of the payload whose response carries the JSON-RPC result, as plain
// JSON or as one SSE event. It adds the format to the payload's name.
func (p payload) withResult(mediaType, result string) payload {
	p.mediaType = mediaType
	p.responseBody = `{"jsonrpc":"2.0","id":1,"result":` + result + `}`
	if mediaType == mediaTypeSSE {
		p.name += " as SSE"
		p.responseBody = "event: message\ndata: " + p.responseBody + "\n\n"
	} else {
		p.name += " as JSON"
	}
	return p
}

// checkResponse returns an error unless a response from mcp_auth has status 200 and exactly the
// size that is left after filtering. A handler that did not filter a list would look fast.
func (p payload) checkResponse(status, bodySize int) error {
	wantSize := len(p.responseBody) - p.hiddenBytes
	if status != http.StatusOK || bodySize != wantSize {
		return fmt.Errorf("%s: got status %d and %d bytes, not 200 and %d", p.name, status, bodySize, wantSize)
	}
	return nil
}
