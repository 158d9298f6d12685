package mockidp

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"maps"
	"strconv"
)

// Claims is a JSON object.
type Claims map[string]any

// Membership is a GitHub user's standing in an organization or a team.
type Membership string

// The memberships. A BillingManager's state is active, but GitHub does not count one as a member. The last three are
// active in an organization that has not approved the app, that requires SAML single sign-on, or whose IP allow list lacks the caller.
const (
	Active         Membership = "active"
	Pending        Membership = "pending"
	BillingManager Membership = "billing_manager"
	Hidden         Membership = "hidden"
	NeedsSSO       Membership = "needs_sso"
	AddressBlocked Membership = "address_blocked"
)

// account is a user. Every name is one, from its first mention.
type account struct {
	name              string
	claims            Claims
	memberships       map[string]Membership
	disabled          bool
	invalidGrantError OAuthError
	consented         bool
	grants            []*grant
}

// findOrCreateAccount needs p.mu.
func (p *Provider) findOrCreateAccount(name string) *account {
	if p.accounts[name] == nil {
		p.accounts[name] = &account{name: name, memberships: map[string]Membership{}, claims: Claims{
			"name": name, "preferred_username": name, "email": name + "@example.com", "email_verified": true,
		}}
	}
	return p.accounts[name]
}

func (p *Provider) updateAccount(name string, change func(*account)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(p.findOrCreateAccount(name))
}

// SetClaims changes some of a user's claims, and a nil value removes one. A user starts with name,
// preferred_username, and the verified email <user>@example.com. Give "groups" as a []string: each
// shape sends it in its own way.
func (p *Provider) SetClaims(user string, claims Claims) {
	p.updateAccount(user, func(a *account) {
		maps.Copy(a.claims, claims)
		maps.DeleteFunc(a.claims, func(_ string, value any) bool { return value == nil })
	})
}

// SetMembership sets a GitHub user's standing in "acme" or "acme/ops", in lower case. "" removes it.
func (p *Provider) SetMembership(user, group string, standing Membership) {
	p.updateAccount(user, func(a *account) { a.memberships[group] = standing })
}

// SetDisabled stops a user's sign-ins and tokens, or lets them work again.
func (p *Provider) SetDisabled(user string, disabled bool) {
	p.updateAccount(user, func(a *account) { a.disabled = disabled })
}

// SetDeadGrant is Behavior.DeadGrant for one user, and takes precedence over it.
func (p *Provider) SetDeadGrant(user string, answer OAuthError) {
	p.updateAccount(user, func(a *account) { a.invalidGrantError = answer })
}

// Withdraw ends all of a user's grants to the app. The user can sign in again.
func (p *Provider) Withdraw(user string) {
	p.updateAccount(user, func(a *account) {
		for _, g := range a.grants {
			g.revoked = true
		}
		a.grants, a.consented = nil, false
	})
}

// Subject returns a user's sub, or at GitHub the numeric ID. At the plain provider it is "id-<user>".
func (p *Provider) Subject(user string) string {
	sum := sha256.Sum256([]byte(string(p.Shape) + " " + user))
	number := binary.BigEndian.Uint64(sum[:])
	switch p.Shape {
	case GitHub:
		return strconv.FormatUint(1e7+number%1e12, 10)
	case Google:
		return fmt.Sprintf("1%020d", number)
	case Entra:
		return base64.RawURLEncoding.EncodeToString(sum[:])
	case Okta:
		return fmt.Sprintf("00u%017x", number)
	case Cognito:
		return ObjectID(user)
	}
	return "id-" + user
}

// ObjectID returns a user's oid at Entra.
func ObjectID(user string) string {
	sum := sha256.Sum256([]byte(user))
	return fmt.Sprintf("%x-%x-%x-%x-%x", sum[:4], sum[4:6], sum[6:8], sum[8:10], sum[10:16])
}
