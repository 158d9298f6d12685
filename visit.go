package mcpauth

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/policy"
)

// clientVar names the request variable through which the handlers on one request find its client.
const clientVar = "mcp_auth.client"

// visit is one request's way through one handler. Each step fills in its part.
type visit struct {
	h       *Handler
	r       *http.Request
	w       responseWriter
	client  *client
	earlier *visit // through another handler

	corsOrigin string // the origin that gets CORS headers

	credential credential
	who        *identity // nil without a token
	nonce      string    // the DPoP nonce to hand out

	body         []byte // nil unless it was read
	messages     []message.Message
	verdict      policy.Verdict
	message      *message.Message // the one that placeholders and logs speak of
	name         string           // and the name in it
	matching     bool             // a rule's matchers are running
	matchFailure *refusal         // why the last of them did not pass
	reported     *refusal         // what report_only let through

	session   boundSession
	exchanged string // the upstream's token

	outcome outcome
	reason  *reason

	// Room for what would otherwise be allocated apart.
	ownClient    client
	headerValues [4]string
}

// client is what the client itself sent. The first handler on a request takes
// these headers off it, and a second must still judge them.
type client struct {
	authorization, proofs, origin, session []string

	latest       *visit
	scrubbed     bool // of the headers that only the plugin may set
	proofSpent   bool
	sessionOwner *visit // the one that unsealed the session ID
}

// String keeps the token out of anything that prints request variables.
func (*client) String() string { return "" }

func (h *Handler) newVisit(w http.ResponseWriter, r *http.Request) *visit {
	v := &visit{h: h, r: r}
	v.w = responseWriter{ResponseWriter: w, v: v}
	ctx := r.Context()
	if earlier, ok := caddyhttp.GetVar(ctx, clientVar).(*client); ok {
		v.client, v.message, v.name = earlier, earlier.latest.message, earlier.latest.name
		v.earlier, earlier.latest = earlier.latest, v
		return v
	}
	v.ownClient = client{authorization: r.Header["Authorization"], proofs: r.Header[dpopHeader], origin: r.Header["Origin"], session: r.Header[message.SessionHeader], latest: v}
	v.client = &v.ownClient
	caddyhttp.SetVar(ctx, clientVar, v.client)
	ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer).Map(v.client.placeholder)
	addToAccessLog(ctx, v.client)
	return v
}
