package mcpauth

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

// stage describes one of admit's checks. The verdict is admit's own: a stage only
// says what that check looks at, so that the request path carries no tracing.
type stage struct {
	name               string
	expected, received string
	reasons            []*reason // with which it can refuse
}

// explain runs a request through admit, and tells how far it got.
func (h *Handler) explain(r *http.Request) report.Report {
	v := h.newVisit(nil, r)
	no := v.admit()
	if no == nil {
		v.recordAdmission()
		v.prepareUpstreamRequest() // for the next block
	} else {
		v.record(refused, no)
	}

	var steps []report.Step
	for _, s := range slices.Concat(v.tokenStages(), v.requestStages()) {
		if no != nil && slices.Contains(s.reasons, no.reason) {
			failure := no.step(s.name, report.Failure)
			if no.reason == matchFailed {
				failure.Detail += " (matchers saw a request for the resource's URL, with no header or query of a client)"
			}
			steps = append(steps, failure)
			break
		}
		step := report.Step{Name: s.name, Status: report.Pass, Expected: s.expected, Received: s.received}
		if v.reported != nil && slices.Contains(s.reasons, v.reported.reason) {
			step = v.reported.step(s.name, report.Warning)
			step.Detail += " (report_only lets it through)"
		}
		steps = append(steps, step)
	}
	found := report.New(h.Resource, steps)
	if no != nil {
		if found.OK {
			found = report.New(h.Resource, []report.Step{no.step("request", report.Failure)})
		}
		found.HTTPStatus = v.statusOf(no)
	}
	found.Outcome, found.Reason = string(v.outcome), v.reason.code
	if v.verdict.Rule != nil {
		found.Rule = v.verdict.Rule.String()
	}
	return found
}

func (no *refusal) step(name string, status report.Status) report.Step {
	return report.Step{Name: name, Status: status, Detail: no.description, Expected: no.expected, Received: no.received, Remedy: no.remedy}
}

var introspectionReasons = []*reason{inactiveToken, introspectionFailed, credentialsRefused, issuerBusy}

// tokenStages follows verifyAfresh, as far as the token can be read.
func (v *visit) tokenStages() []stage {
	vf := v.h.verifier
	format := stage{"format", "a signed JWT", "a signed JWT", []*reason{tokenTooLarge, malformedToken, opaqueToken, encryptedToken}}
	introspection := stage{"introspection", "active", "active", introspectionReasons}
	if v.who != nil {
		introspection.reasons = nil // some of them are exchange's too
	}
	issuerOf := func(claims token.Claims) stage {
		return stage{"issuer", vf.issuerURLs(), cmp.Or(claims.Text("iss"), "no iss"), []*reason{unknownIssuer}}
	}

	t, err := token.Parse(v.credential.token)
	if err != nil {
		format.expected, format.received = "a signed JWT, or a token to introspect", err.Error()
		if token.IsMarkedAsRefresh(v.credential.token) {
			format.reasons = append(format.reasons, notAccessToken)
		}
		if vf.opaque == nil || slices.Contains(format.reasons, v.reason) || slices.Contains(introspection.reasons, v.reason) {
			return []stage{format, introspection}
		}
		found, no := vf.opaque.introspect(v.r.Context(), v.credential, false)
		if no != nil {
			return nil
		}
		return append([]stage{format, introspection, issuerOf(found.Claims), vf.timeStage(found.Claims)}, vf.claimStages(vf.opaque, found.Claims)...)
	}

	stages := []stage{format, issuerOf(t.Claims)}
	iss := vf.issuers[t.Claims.Text("iss")]
	if iss == nil {
		return stages
	}
	var keyIDs []string
	if keys := iss.remote.Keys(); keys != nil {
		keyIDs = keys.IDs
	}
	stages = append(append(stages,
		stage{"header", strings.Join(iss.algorithms(), " "), t.Algorithm + ", typ " + cmp.Or(t.Type, "absent"), []*reason{wrongAlgorithm, criticalHeader, notATJWT}},
		vf.timeStage(t.Claims),
		stage{"signature", "by one of: " + strings.Join(keyIDs, " "), "by " + cmp.Or(t.KeyID, "an unnamed key"), []*reason{unknownKey, badSignature, keysUnavailable}},
	), vf.claimStages(iss, t.Claims)...)
	if iss.Introspection != nil && iss.Introspection.Always {
		stages = append(stages, introspection)
	}
	return stages
}

func (vf *verifier) timeStage(claims token.Claims) stage {
	expiry, _ := claims.Time("exp")
	received := "exp " + stamp(expiry)
	if start, _ := claims.Time("nbf"); !start.IsZero() {
		received += ", nbf " + stamp(start)
	}
	return stage{"time", "valid at " + stamp(time.Now()) + ", give or take " + vf.leeway.String(), received, []*reason{noExpiry, expiredToken, notYetValid}}
}

// claimStages follows identify.
func (vf *verifier) claimStages(iss *Issuer, claims token.Claims) []stage {
	return []stage{
		{"purpose", "an access token", "nothing that says otherwise", []*reason{notAccessToken}},
		{"audience", vf.audiences(iss), iss.audienceOf(claims).String(), []*reason{wrongAudience}},
		{"subject", "sub, or a client ID", claims.Subject(), []*reason{noSubject}},
	}
}

// requestStages follows what comes after the verifier.
func (v *visit) requestStages() []stage {
	stages := []stage{{"binding", "a bearer token, as explain has no key or certificate to show", "a bearer token",
		[]*reason{unknownBinding, wrongCertificate, boundTokenAsBearer, unboundToken}}}
	if v.who == nil {
		return stages
	}
	if v.h.Policy != nil && v.messages == nil {
		return append(stages, stage{name: "message", reasons: []*reason{badMessage, bodyTooLarge}})
	}
	for i := range v.h.verifier.claims {
		claim := &v.h.verifier.claims[i]
		values := v.wrongClaim(claim)
		stages = append(stages, stage{name: "claim", expected: values.expected, received: values.received})
		if claim == v.who.unmet {
			stages[len(stages)-1].reasons = []*reason{wrongClaim}
			return stages
		}
	}
	if v.h.Policy != nil {
		rule := "no rule applies"
		if v.verdict.Rule != nil {
			rule = v.verdict.Rule.String()
		}
		stages = append(stages, stage{"rule", rule, strings.TrimSpace(v.message.Method + " " + v.name), []*reason{denied, wrongClaim, matchFailed, badMessage, unknownMethod}})
	}
	stages = append(stages, stage{"scopes", cmp.Or(strings.Join(union(v.h.Scopes, v.verdict.Needs), " "), "none"),
		cmp.Or(strings.Join(v.who.Scopes, " "), "none"), []*reason{insufficientScope}})
	if v.h.UpstreamToken.is("exchange") {
		stages = append(stages, stage{"exchange", "a token for the upstream", "a token", []*reason{exchangeRefused, exchangeFailed, credentialsRefused, issuerBusy}})
	}
	return stages
}
