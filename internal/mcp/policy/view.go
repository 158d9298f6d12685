package policy

import "github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"

// Listing is the value of a policy's list option, which selects the entries that lists show.
type Listing string

const (
	// Reachable shows what the caller may use now, and what a login or more scopes would unlock.
	// A client can never start a step-up for a tool that it can't see.
	Reachable Listing = "reachable"
	// Usable shows only what the caller may use now.
	Usable Listing = "usable"
	// All hides nothing from a caller that has a token.
	All Listing = "all"
)

// View decides which list entries one caller may see. It is not safe for concurrent use.
type View struct {
	policy  *Policy
	caller  *Caller
	listing Listing

	// shownByRule caches the results of showsRule, because checking a long claim is slow.
	shownByRule map[viewKey]bool

	// Most entries of a list have the same kind and the same rule as the entry before them, so the
	// latest result for each is cached outside the map, which saves two lookups for each entry.
	// lastKindShown is the result of the method rule for lastKind, such as the rule for tools/call.
	lastKind      message.Kind
	lastKindShown bool
	lastKey       viewKey
	lastKeyShown  bool
}

// viewKey is the arguments of one call of showsRule.
type viewKey struct {
	rule    *Rule
	listing Listing
}

// View returns the view of lists for a caller, which is nil for an anonymous request.
func (p *Policy) View(caller *Caller, listing Listing) *View {
	return &View{policy: p, caller: caller, listing: listing}
}

// Shows reports whether the caller may see a tool, prompt or resource in a list. Unless the listing
// is All, the entry's rule must show it, and so must any rule for its method, such as tools/call.
// An anonymous caller sees only public resources, whatever the listing. A URI is checked in each
// form that a server could normalize it to. Matchers are ignored, because they test a call and
// there is no call yet.
func (v *View) Shows(entry message.Target) bool {
	listing := v.listing
	if v.caller == nil && entry.Kind == message.Resource {
		// A URI can itself reveal data, so an anonymous caller sees only public resources.
		listing = Usable
	}
	if listing == All {
		return true
	}

	var scratch [2]nameVariant
	for _, variant := range v.policy.appendVariants(scratch[:0], entry) {
		if !v.showsRule(variant.rule, listing) {
			return false
		}
	}

	if v.lastKind != entry.Kind {
		methodRule := v.policy.methodRule(entry.Kind.MethodName())
		v.lastKind = entry.Kind
		v.lastKindShown = methodRule == nil || v.showsRule(methodRule, listing)
	}
	return v.lastKindShown
}

// showsRule reports whether the caller may see the entries that a rule covers, under a listing of
// Usable or Reachable. The result is cached.
func (v *View) showsRule(rule *Rule, listing Listing) bool {
	key := viewKey{rule: rule, listing: listing}
	if key == v.lastKey {
		return v.lastKeyShown
	}

	shown, isCached := v.shownByRule[key]
	if !isCached {
		outcome := rule.checkCaller(v.caller)
		// An anonymous caller gets NeedsToken even from a deny rule, which no login would unlock.
		canBeUnlocked := outcome < Denied && !rule.Deny
		shown = outcome == Allowed || (listing == Reachable && canBeUnlocked)

		if v.shownByRule == nil {
			v.shownByRule = map[viewKey]bool{}
		}
		v.shownByRule[key] = shown
	}

	v.lastKey = key
	v.lastKeyShown = shown
	return shown
}
