package mcpauth

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/policy"
)

// maxAnonymousBodySize bounds what is read for a caller without a good token.
const maxAnonymousBodySize = 1 << 20

func (h *Handler) maxBodySize() int64 { return cmp.Or(h.MaxBodySize, defaultMaxBodySize) }

// readMessages reads the body if there is a policy, and leaves the same bytes for the upstream.
func (v *visit) readMessages() *refusal {
	if v.h.Policy == nil {
		return nil
	}
	limit := v.h.maxBodySize()
	if v.who == nil {
		limit = min(limit, maxAnonymousBodySize)
	}
	body, err := message.Read(v.r, limit)
	switch {
	case errors.Is(err, message.ErrHTTPMethod):
		return wrongHTTPMethod.with("GET, POST or DELETE", v.r.Method)
	case errors.Is(err, message.ErrMediaType):
		return wrongMediaType.with("application/json", strings.Join(append(v.r.Header.Values("Content-Type"), v.r.Header.Values("Content-Encoding")...), ", "))
	case errors.Is(err, message.ErrTooLarge):
		return bodyTooLarge.with("at most "+strconv.FormatInt(limit, 10)+" bytes", "more")
	case err != nil:
		return badMessage.because(err)
	}
	v.replaceBody(body)
	if v.r.Method != http.MethodPost {
		return nil
	}

	v.body = body
	messages, err := message.Parse(body)
	if err != nil && len(messages) == 1 && messages[0].Retired && message.Stateless(v.r.Header) {
		// A server of this revision says that the method is gone, whatever its params.
		return unknownMethod.with("a method of 2026-07-28", messages[0].Method)
	}
	if err != nil {
		return badMessage.because(err)
	}
	v.messages = messages
	for i := range messages {
		v.message, v.name = &messages[i], messages[i].Name()
		if err := v.message.CheckHeaders(v.r.Header); err != nil {
			return headerMismatch.because(err)
		}
	}
	return nil
}

func (v *visit) replaceBody(body []byte) {
	r := v.r
	if int64(len(body)) != r.ContentLength {
		// It came in chunks, or with a byte-order mark.
		r.ContentLength, r.TransferEncoding = int64(len(body)), nil
		r.Header.Set("Content-Length", strconv.Itoa(len(body)))
	}
	r.Body = http.NoBody
	if len(body) > 0 {
		r.Body = io.NopCloser(bytes.NewReader(body))
	}
}

// withScopesNeeded lets the login that a 401 starts ask for all that the request needs.
func (v *visit) withScopesNeeded(no *refusal) *refusal {
	// A body that can't be read adds nothing, and the 401 stands.
	if no.status == http.StatusUnauthorized && v.h.Policy != nil && v.readMessages() == nil {
		no.needs = v.h.Policy.rules.Judge(nil, v.messages, v).Needs
	}
	return no
}

// authorize applies the handler's claims and scopes, and then the policy's rules.
func (v *visit) authorize() *refusal {
	if v.who == nil {
		return v.authorizeAnonymous()
	}
	if v.who.unmet != nil {
		return v.wrongClaim(v.who.unmet)
	}
	if v.h.Policy == nil {
		return v.requireScopes(v.h.Scopes)
	}
	v.judge(&v.who.Caller)
	if v.h.Policy.ReportOnly {
		v.reported = v.refusalOfRules()
		return v.requireScopes(v.h.Scopes)
	}
	if v.verdict.Outcome == policy.Allowed && v.who.Missing(v.h.Scopes) != nil {
		v.verdict.Outcome, v.verdict.Rule = policy.NeedsScope, nil
	}
	return v.refusalOfRules()
}

func (v *visit) authorizeAnonymous() *refusal {
	switch v.r.Method {
	case http.MethodGet:
		// Clients open this stream by themselves, and a 401 would start a login that nobody asked for.
		return streamNeedsToken.with("a token", "none")
	case http.MethodDelete:
		if v.InPublicSession() {
			return nil
		}
	default:
		if v.judge(nil); v.verdict.Outcome == policy.Allowed {
			return nil
		}
	}
	if v.matchFailure != nil && v.matchFailure.reason == tooEarly {
		return v.matchFailure
	}
	no := v.noToken()
	no.needs = v.verdict.Needs
	return no
}

func (v *visit) judge(caller *policy.Caller) {
	if len(v.messages) > 0 {
		v.verdict = v.h.Policy.rules.Judge(caller, v.messages, v)
		v.message, v.name = v.verdict.Message, v.verdict.Name
	}
}

func (v *visit) refusalOfRules() *refusal {
	switch v.verdict.Outcome {
	case policy.Allowed:
		return nil
	case policy.NeedsScope:
		return v.requireScopes(union(v.h.Scopes, v.verdict.Needs))
	case policy.WrongClaim:
		return v.wrongClaim(v.verdict.Claim)
	case policy.Unmatched:
		return v.matchFailure
	case policy.UnknownMethod:
		return unknownMethod.with("a method of MCP, or one that a method rule allows", v.message.Method)
	}
	return denied.with("a name that no rule denies", cmp.Or(v.name, v.message.Method))
}

func (v *visit) requireScopes(needs []string) *refusal {
	missing := v.who.Missing(needs)
	if missing == nil {
		return nil
	}
	no := insufficientScope.with(strings.Join(needs, " "), cmp.Or(strings.Join(v.who.Scopes, " "), "no scope"))
	no.needs, no.missing = needs, missing
	return no
}

func (v *visit) wrongClaim(claim *policy.Claim) *refusal {
	return wrongClaim.with(claim.Name+": "+strings.Join(claim.Values, " or "), cmp.Or(string(v.who.Claims.Find(claim.Name)), "no such claim"))
}
