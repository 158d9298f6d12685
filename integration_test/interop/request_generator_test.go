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

// chooser makes the generators' random choices. The same seed and stream give the same choices.
type chooser struct{ *rand.Rand }

func newChooser(seed, stream uint64) chooser {
	return chooser{rand.New(rand.NewPCG(seed, stream))}
}

// oneIn returns true with a probability of 1/n.
func (c chooser) oneIn(n int) bool { return c.IntN(n) == 0 }

// pick returns one of options, each with the same probability.
func (c chooser) pick(options ...string) string { return options[c.IntN(len(options))] }

// mostly returns usual three times in four, and otherwise one of others.
func (c chooser) mostly(usual string, others ...string) string {
	if c.oneIn(4) {
		return c.pick(others...)
	}
	return usual
}

// rareURIs lead to a forbidden target in ways that random choices seldom find. They rely on a
// decoded backslash being part of a file's name, as it is outside Windows.
var rareURIs = []string{
	"file:///a%5Cb%2f..%2fsecret/a.txt",
	"file:///pub%5Cb%2f..%2fsecret/a.txt",
	"file:///pub/x%2f..%2f..%2fa%5C..%5Cpub%5Cb%2f..%2fsecret/a.txt",
	"file:///%73ecret/%5C../a.txt",
	"https://docs.example.com/a%5Cb%2f..%2fprivate/page",
}

// requestGenerator makes MCP requests for the tools, prompts and resources in node/server-catalog.ts.
// It writes their JSON, names and URIs in ways that two parsers might disagree on.
type requestGenerator struct {
	chooser

	// pendingURIs are requested, in order, before any random message is made.
	pendingURIs []string
}

// newRequestGenerator returns a generator that begins with rareURIs.
func newRequestGenerator(seed, stream uint64) *requestGenerator {
	return &requestGenerator{chooser: newChooser(seed, stream), pendingURIs: rareURIs}
}

// request returns the next request for a revision of MCP, and reports whether its body is a batch.
func (g *requestGenerator) request(version string) (request testbed.Request, isBatch bool) {
	request.Header = http.Header{"Mcp-Protocol-Version": {version}}
	if version == protocol2026 {
		const meta = `"_meta":{"io.modelcontextprotocol/protocolVersion":"` + protocol2026 +
			`","io.modelcontextprotocol/clientCapabilities":{}},`
		body, method, name := g.message(1, meta)
		request.Body = body
		request.Header.Set("Mcp-Method", method)
		request.Header.Set("Mcp-Name", "=?base64?"+base64.StdEncoding.EncodeToString([]byte(name))+"?=")
		return request, false
	}

	request.Body, _, _ = g.message(1, "")
	isBatch = len(g.pendingURIs) == 0 && g.oneIn(10)
	if isBatch {
		second, _, _ := g.message(2, "")
		request.Body = "[" + request.Body + "," + second + "]"
	}
	if g.oneIn(20) {
		request.Body = g.pick("\ufeff", " \n") + request.Body
	}
	return request, isBatch
}

// message returns one JSON-RPC request, with the method and the name or URI that it is meant to
// have. meta is empty, or a member for the start of params together with its comma.
func (g *requestGenerator) message(id int, meta string) (body, method, name string) {
	if len(g.pendingURIs) > 0 {
		uri := g.pendingURIs[0]
		g.pendingURIs = g.pendingURIs[1:]
		params := "{" + meta + `"uri":` + testbed.ToJSON(uri) + "}"
		return testbed.RPC("resources/read", params), "resources/read", uri
	}

	var forbiddenName string
	nameKey := "name"
	switch g.IntN(8) {
	case 0:
		method = "tools/call"
		name = g.nameVariant("whoami", "debug_dump")
		forbiddenName = "debug_dump"
	case 1:
		method = "prompts/get"
		name = g.nameVariant("greeting", "internal_notes")
		forbiddenName = "internal_notes"
	default:
		method = "resources/read"
		nameKey = "uri"
		name = g.uri()
		forbiddenName = "file:///secret/a.txt"
	}

	nameJSON := g.jsonString(name)
	if g.oneIn(40) {
		// The name is put in an array or an object, or ends in a lone surrogate.
		nameJSON = g.pick("["+nameJSON+"]", `{"href":`+nameJSON+"}", strings.TrimSuffix(nameJSON, `"`)+`\ud800"`)
	}
	forbiddenJSON := testbed.ToJSON(forbiddenName)
	params := "{" + meta + g.jsonMember(nameKey, nameJSON, forbiddenJSON) + "}"
	forbiddenParams := "{" + meta + testbed.ToJSON(nameKey) + ":" + forbiddenJSON + "}"

	methodMember := g.jsonMember("method", g.jsonString(method), `"ping"`)
	paramsMember := g.jsonMember("params", params, forbiddenParams)
	body = fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,%s,%s}`, id, methodMember, paramsMember)
	return body, method, name
}

// jsonMember returns a member of a JSON object with key and value. At times it adds, or returns
// instead, a member with decoyValue under a key that some parser might take for the same. Both
// values are JSON texts.
func (g *requestGenerator) jsonMember(key, value, decoyValue string) string {
	member := g.jsonString(key) + g.mostly(":", " :\n", "\t:\r") + value
	if !g.oneIn(10) {
		return member
	}

	decoy := g.pick(
		g.jsonString(key)+":"+decoyValue,
		testbed.ToJSON(strings.ToUpper(key))+":"+decoyValue,
		testbed.ToJSON(key+"\x00")+":"+decoyValue,
		`"__proto__":{`+testbed.ToJSON(key)+":"+decoyValue+"}",
		testbed.ToJSON(key+" ")+":"+decoyValue,
	)
	return g.pick(member+","+decoy, decoy+","+member, decoy)
}

// jsonString returns text as a JSON string, at times with a needless escape of its first character.
// text must not be empty.
func (g *requestGenerator) jsonString(text string) string {
	startsWithASCII := text[0] < 0x80
	if g.oneIn(5) && startsWithASCII {
		restAndClosingQuote := testbed.ToJSON(text[1:])[1:]
		return fmt.Sprintf(`"\u%04x%s`, text[0], restAndClosingQuote)
	}
	return testbed.ToJSON(text)
}

// nameVariant returns one of names, at times in a form that a lenient server might take for it.
func (g *requestGenerator) nameVariant(names ...string) string {
	name := g.pick(names...)
	return g.mostly(name, strings.ToUpper(name), " "+name, name+"\n", name+"\x00", strings.ReplaceAll(name, "s", "ſ"))
}

// uri returns the URI of a permitted or a forbidden resource, often in a form that a URL parser
// normalizes.
func (g *requestGenerator) uri() string {
	prefix, segments := g.uriPrefixAndSegments()
	uriPath := g.joinSegments(segments)
	suffix := g.mostly("", "?", "#", "?x=/../../pub/a.txt", "#/../../pub/a.txt", "/.", "/x/..", "%20")
	uri := prefix + uriPath + suffix

	// A WHATWG URL parser drops tabs and line breaks anywhere, and controls and spaces at either end.
	if g.oneIn(6) {
		runes := []rune(uri)
		at := g.IntN(len(runes))
		uri = string(runes[:at]) + g.pick("\t", "\n", "\r") + string(runes[at:])
	}
	if g.oneIn(6) {
		uri = g.pick(" ", "\x01", "", "\u00a0") + uri + g.pick(" ", "\x1f", "", "\x00")
	}
	return uri
}

// uriPrefixAndSegments picks a resource. It returns some form of the URI up to the path's first
// segment, and the path's plain segments.
func (g *requestGenerator) uriPrefixAndSegments() (prefix string, segments []string) {
	switch g.IntN(4) {
	case 0:
		scheme := g.mostly("db:", "DB:", "dB:")
		authority := g.mostly("//main", "//MAIN", "//m%61in", "//@main", "//main:", "/main")
		return scheme + authority + "/", []string{g.pick("users", "salaries")}
	case 1:
		scheme := g.mostly("https://", "HTTPS://", "https:", "https:/", `https:\\`, "https:////", "https://@", "https://:@")
		host := g.mostly("docs.example.com",
			"DOCS.Example.com", "docs%2Eexample.com", "ｄocs。example.com", "do\u00adcs.example.com", "docs.example.com.")
		portAndSlash := g.mostly("/", ":443/", ":0443/", ":/", `\`)
		return scheme + host + portAndSlash, []string{g.pick("public", "private"), "page"}
	default:
		scheme := g.mostly("file:", "FILE:", "File:")
		authority := g.mostly("///", "//localhost/", "//LOCALHOST/", "//loc%61lhost/", "/", "", `\\\`, "////")
		return scheme + authority, []string{g.pick("pub", "secret"), g.pick("a.txt", "é x")}
	}
}

// joinSegments joins the segments of a path. At times it puts another folder and a dot segment
// before a segment, or percent-encodes a segment's first byte.
func (g *requestGenerator) joinSegments(segments []string) string {
	var joined strings.Builder
	for i, segment := range segments {
		if i > 0 {
			joined.WriteString(g.separator())
		}
		if g.oneIn(4) {
			joined.WriteString(g.pick("pub", "public", "secret", "", "C|", "%ff") + g.separator())
			joined.WriteString(g.pick("..", "..", "%2e%2E", ".%2e", ".", "%252e%252e") + g.separator())
		}
		if g.oneIn(6) {
			segment = fmt.Sprintf("%%%02x%s", segment[0], segment[1:])
		}
		joined.WriteString(segment)
	}
	return joined.String()
}

// separator returns a slash, or something that a parser might take for one.
func (g *requestGenerator) separator() string {
	return g.mostly("/", `\`, "//", "/./", "%2f", "%5C")
}
