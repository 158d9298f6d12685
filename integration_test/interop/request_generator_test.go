//go:build interop

package interop

import (
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// requestGenerator writes requests for what interop/server-catalog.ts offers, in ways that two readers might disagree on.
type requestGenerator struct {
	*rand.Rand
	first []string // URIs to use before any is made up
}

// rareURIs lead to a forbidden target in ways that chance seldom finds.
var rareURIs = []string{
	// Outside Windows, a decoded backslash is part of a name.
	"file:///a%5Cb%2f..%2fsecret/a.txt",
	"file:///pub%5Cb%2f..%2fsecret/a.txt",
	"file:///pub/x%2f..%2f..%2fa%5C..%5Cpub%5Cb%2f..%2fsecret/a.txt",
	"file:///%73ecret/%5C../a.txt",
	"https://docs.example.com/a%5Cb%2f..%2fprivate/page",
}

func (s *requestGenerator) pick(options ...string) string { return options[s.IntN(len(options))] }

// mostly returns usual three times in four.
func (s *requestGenerator) mostly(usual string, others ...string) string {
	if s.IntN(4) > 0 {
		return usual
	}
	return s.pick(others...)
}

func (s *requestGenerator) uri() string {
	var start string
	var segments []string
	switch s.IntN(4) {
	case 0:
		start = s.mostly("db:", "DB:", "dB:") + s.mostly("//main", "//MAIN", "//m%61in", "//@main", "//main:", "/main") + "/"
		segments = []string{s.pick("users", "salaries")}
	case 1:
		start = s.mostly("https://", "HTTPS://", "https:", "https:/", `https:\\`, "https:////", "https://@", "https://:@") +
			s.mostly("docs.example.com", "DOCS.Example.com", "docs%2Eexample.com", "ｄocs。example.com", "do\u00adcs.example.com", "docs.example.com.") +
			s.mostly("/", ":443/", ":0443/", ":/", `\`)
		segments = []string{s.pick("public", "private"), "page"}
	default:
		start = s.mostly("file:", "FILE:", "File:") + s.mostly("///", "//localhost/", "//LOCALHOST/", "//loc%61lhost/", "/", "", `\\\`, "////")
		segments = []string{s.pick("pub", "secret"), s.pick("a.txt", "é x")}
	}
	uri := start + s.path(segments) + s.mostly("", "?", "#", "?x=/../../pub/a.txt", "#/../../pub/a.txt", "/.", "/x/..", "%20")
	if s.IntN(6) == 0 {
		letters := []rune(uri)
		at := s.IntN(len(letters))
		uri = string(letters[:at]) + s.pick("\t", "\n", "\r") + string(letters[at:])
	}
	if s.IntN(6) == 0 {
		uri = s.pick(" ", "\x01", "", "\u00a0") + uri + s.pick(" ", "\x1f", "", "\x00")
	}
	return uri
}

func (s *requestGenerator) path(segments []string) string {
	var path strings.Builder
	for i, segment := range segments {
		if i > 0 {
			path.WriteString(s.slash())
		}
		if s.IntN(4) == 0 {
			path.WriteString(s.pick("pub", "public", "secret", "", "C|", "%ff") + s.slash() + s.pick("..", "..", "%2e%2E", ".%2e", ".", "%252e%252e") + s.slash())
		}
		if s.IntN(6) == 0 {
			segment = fmt.Sprintf("%%%02x%s", segment[0], segment[1:])
		}
		path.WriteString(segment)
	}
	return path.String()
}

func (s *requestGenerator) slash() string { return s.mostly("/", `\`, "//", "/./", "%2f", "%5C") }

func (s *requestGenerator) name(options ...string) string {
	name := s.pick(options...)
	return s.mostly(name, strings.ToUpper(name), " "+name, name+"\n", name+"\x00", strings.ReplaceAll(name, "s", "ſ"))
}

// quote writes a JSON string, at times with an escape that it does not need.
func (s *requestGenerator) quote(text string) string {
	if first := text[0]; s.IntN(5) == 0 && first < 0x80 {
		return fmt.Sprintf(`"\u%04x%s`, first, testbed.ToJSON(text[1:])[1:])
	}
	return testbed.ToJSON(text)
}

// member writes a key and its value, at times with a rival beside them.
func (s *requestGenerator) member(key, value, rival string) string {
	member := s.quote(key) + s.mostly(":", " :\n", "\t:\r") + value
	if s.IntN(10) > 0 {
		return member
	}
	other := s.pick(s.quote(key)+":"+rival, testbed.ToJSON(strings.ToUpper(key))+":"+rival, testbed.ToJSON(key+"\x00")+":"+rival,
		`"__proto__":{`+testbed.ToJSON(key)+":"+rival+"}", testbed.ToJSON(key+" ")+":"+rival)
	return s.pick(member+","+other, other+","+member, other)
}

// message returns one JSON-RPC request, with the method and the name that it is meant to have.
func (s *requestGenerator) message(id int, meta string) (body, method, name string) {
	if len(s.first) > 0 {
		name, s.first = s.first[0], s.first[1:]
		return testbed.RPC("resources/read", "{"+meta+`"uri":`+testbed.ToJSON(name)+"}"), "resources/read", name
	}
	var rival string
	key := "name"
	switch s.IntN(8) {
	case 0:
		method, name, rival = "tools/call", s.name("whoami", "debug_dump"), "debug_dump"
	case 1:
		method, name, rival = "prompts/get", s.name("greeting", "internal_notes"), "internal_notes"
	default:
		method, key, name, rival = "resources/read", "uri", s.uri(), "file:///secret/a.txt"
	}
	value := s.quote(name)
	if s.IntN(40) == 0 {
		value = s.pick("["+value+"]", `{"href":`+value+"}", strings.TrimSuffix(value, `"`)+`\ud800"`)
	}
	params := "{" + meta + s.member(key, value, testbed.ToJSON(rival)) + "}"
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,%s,%s}`, id, s.member("method", s.quote(method), `"ping"`),
		s.member("params", params, "{"+meta+testbed.ToJSON(key)+":"+testbed.ToJSON(rival)+"}")), method, name
}

// request returns a request under a revision, and whether it is a batch.
func (s *requestGenerator) request(version string) (r testbed.Request, batch bool) {
	r.Header = http.Header{"Mcp-Protocol-Version": {version}}
	if version == protocol2026 {
		body, method, name := s.message(1, `"_meta":{"io.modelcontextprotocol/protocolVersion":"`+version+`","io.modelcontextprotocol/clientCapabilities":{}},`)
		r.Body = body
		r.Header.Set("Mcp-Method", method)
		r.Header.Set("Mcp-Name", "=?base64?"+base64.StdEncoding.EncodeToString([]byte(name))+"?=")
		return r, false
	}
	r.Body, _, _ = s.message(1, "")
	if batch = len(s.first) == 0 && s.IntN(10) == 0; batch {
		second, _, _ := s.message(2, "")
		r.Body = "[" + r.Body + "," + second + "]"
	}
	if s.IntN(20) == 0 {
		r.Body = s.pick("\ufeff", " \n") + r.Body
	}
	return r, batch
}
