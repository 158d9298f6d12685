package main

import (
	"embed"
	"fmt"
	"io/fs"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

const mediaTypeJSON, mediaTypeSSE = "application/json", "text/event-stream"

// payload is a request and its answer, of which one is large.
type payload struct {
	name                    string
	request                 request
	inSession               bool
	mediaType, responseBody string
	hiddenBytes             int // bytes of the answer that oneRule takes out
}

const oneRulePolicy = "policy {\ntool admin_* deny\n}"

//go:embed *.go
var ownSource embed.FS

// sourceText returns this command's source as a JSON string of about size bytes.
func sourceText(size int) string {
	var text []byte
	names, _ := fs.Glob(ownSource, "*.go") // the pattern is well formed
	for _, name := range names {
		file, _ := ownSource.ReadFile(name) // it is embedded
		text = append(text, file...)
	}
	var all strings.Builder
	for all.Len() < size {
		for line := range strings.Lines(string(text)) {
			if all.Len() < size {
				quoted, _ := jsontext.AppendQuote(nil, line) // Go source is UTF-8
				all.Write(quoted[1 : len(quoted)-1])
			}
		}
	}
	return `"` + all.String() + `"`
}

func sourceCallPayload(token string, kilobytes int) payload {
	return payload{
		name:    fmt.Sprintf("Call with %d KB of source text", kilobytes),
		request: toolCallWithArguments(token, `{"path":"main.go","content":`+sourceText(kilobytes*1000)+`}`), mediaType: mediaTypeJSON, responseBody: toolResult,
	}
}

func recordsCallPayload(token string, kilobytes int) payload {
	const record = `{"id":"%06d","done":false,"text":"one line of a document, with a \"quote\""}`
	return payload{
		name:    fmt.Sprintf("Call with %d KB of records", kilobytes),
		request: toolCallWithArguments(token, `{"rows":[`+joinToSize(record, kilobytes*1000)+`]}`), mediaType: mediaTypeJSON, responseBody: toolResult,
	}
}

func largeResultPayload(token, mediaType string, megabytes int) payload {
	p := payload{name: fmt.Sprintf("Result of %d MB in a session", megabytes), request: toolCall(token), inSession: true}
	return p.withResult(mediaType, `{"content":[{"type":"text","text":`+sourceText(megabytes*1e6)+`}]}`)
}

// toolListPayload has n tools of 880 bytes, and every tenth is hidden. If it changes, it does so only in its last tool.
func toolListPayload(token, mediaType string, n int, changes bool) payload {
	const property = `"option_%d":{"type":"string","description":"Narrows the search to the documents that have this value."}`
	rest := `","description":"` + strings.Repeat(`Finds the documents that match a \"query\", and returns their titles.\n`, 3) +
		`","inputSchema":{"type":"object","properties":{` + joinNumbered(property, 5) + `},"required":["option_0"]},"annotations":{"readOnlyHint":true}}`
	p := payload{name: fmt.Sprintf("List of %d tools", n), request: rpcRequest(token, "tools/list", "{}")}
	tools := make([]string, n)
	for i := range tools {
		if tools[i] = fmt.Sprintf(`{"name":"query_%04d%s`, i, rest); i%10 == 5 {
			tools[i] = strings.Replace(tools[i], "query_", "admin_", 1)
			p.hiddenBytes += len(tools[i]) + len(",")
		}
	}
	if changes {
		p.name, tools[n-1] = p.name+" that never repeats", strings.Replace(tools[n-1], "document", serialPlaceholder, 1)
	}
	return p.withResult(mediaType, `{"tools":[`+strings.Join(tools, ",")+`]}`)
}

func (p payload) withResult(mediaType, result string) payload {
	p.mediaType, p.responseBody = mediaType, `{"jsonrpc":"2.0","id":1,"result":`+result+`}`
	if mediaType == mediaTypeSSE {
		p.name, p.responseBody = p.name+" as SSE", "event: message\ndata: "+p.responseBody+"\n\n"
	} else {
		p.name += " as JSON"
	}
	return p
}

// checkResponse makes sure that the work was done, since a list that is not filtered would look fast.
func (p payload) checkResponse(status, size int) error {
	if want := len(p.responseBody) - p.hiddenBytes; status != 200 || size != want {
		return fmt.Errorf("%s: got status %d and %d bytes, not 200 and %d", p.name, status, size, want)
	}
	return nil
}
