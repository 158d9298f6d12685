package policy

import "github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"

// Listing says which entries a list shows.
type Listing string

// The listings.
const (
	// Reachable keeps what a login or more scope would unlock, since a hidden tool can never start a step-up.
	Reachable Listing = "reachable"
	// Usable keeps only what the caller may use now.
	Usable Listing = "usable"
	// All hides nothing from a caller with a token.
	All Listing = "all"
)

// View is a policy's lists as one caller sees them. It is for one goroutine.
type View struct {
	policy      *Policy
	caller      *Caller
	listing     Listing
	shownByRule map[viewKey]bool // a claim can be long, so each rule is applied once

	// Most entries of a list have the kind and the rule of the one before, and so need no look-up.
	lastKind      message.Kind
	lastKindShown bool // the rule for the method that uses this kind lets it be shown
	lastKey       viewKey
	lastKeyShown  bool
}

type viewKey struct {
	rule    *Rule
	listing Listing
}

// View returns the caller's view.
func (p *Policy) View(caller *Caller, listing Listing) *View {
	return &View{policy: p, caller: caller, listing: listing}
}

// Shows reports whether a list may hold the entry. Matchers have no say: they judge a call, and there is none yet.
func (v *View) Shows(entry message.Target) bool {
	listing := v.listing
	if v.caller == nil && entry.Kind == message.Resource {
		listing = Usable // a URI is data
	}
	if listing == All {
		return true
	}
	var room [2]nameVariant
	for _, r := range v.policy.appendVariants(room[:0], entry) {
		if !v.showsRule(r.rule, listing) {
			return false
		}
	}
	if v.lastKind != entry.Kind {
		rule := v.policy.methodRule(entry.Kind.MethodName())
		v.lastKind, v.lastKindShown = entry.Kind, rule == nil || v.showsRule(rule, listing)
	}
	return v.lastKindShown
}

func (v *View) showsRule(rule *Rule, listing Listing) bool {
	if v.lastKey == (viewKey{rule, listing}) {
		return v.lastKeyShown
	}
	shown, known := v.shownByRule[viewKey{rule, listing}]
	if !known {
		outcome := rule.checkCaller(v.caller)
		shown = outcome == Allowed || listing == Reachable && outcome < Denied && !rule.Deny
		if v.shownByRule == nil {
			v.shownByRule = map[viewKey]bool{}
		}
		v.shownByRule[viewKey{rule, listing}] = shown
	}
	v.lastKey, v.lastKeyShown = viewKey{rule, listing}, shown
	return shown
}
