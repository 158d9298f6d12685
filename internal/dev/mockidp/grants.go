package mockidp

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
	"time"
)

// grant is one sign-in. Its tokens name it, so that refreshes take no memory.
type grant struct {
	index            int
	account          *account
	scopes           []string
	generation       int // how often its refresh token has rotated
	accessTokenCount int // how many access tokens it has had
	revoked          bool
}

// tokenInfo is what a token says.
type tokenInfo struct {
	grant           *grant
	generation      int
	expiresAtMillis int64 // in Unix milliseconds; 0 is never
}

// Every access token and refresh token begins with one of these, so that a test can look for leaks.
const (
	AccessPrefix  = "mockat_"
	RefreshPrefix = "mockrt_"
)

// newGrant needs p.mu.
func (p *Provider) newGrant(a *account, scopes []string, limit int) *grant {
	g := &grant{index: len(p.grants), account: a, scopes: scopes}
	p.grants, a.grants = append(p.grants, g), append(a.grants, g)
	for limit > 0 && len(a.grants) > limit {
		a.grants[0].revoked, a.grants = true, a.grants[1:]
	}
	return g
}

func (p *Provider) encodeToken(prefix string, t tokenInfo, serial int) string {
	text := fmt.Sprintf("%s%d-%d-%d-%d", prefix, t.grant.index, t.generation, t.expiresAtMillis, serial)
	return text + "." + p.tokenMAC(text)
}

func (p *Provider) tokenMAC(text string) string {
	mac := hmac.New(sha256.New, p.macKey)
	mac.Write([]byte(text))
	return hex.EncodeToString(mac.Sum(nil)[:12])
}

// decodeToken needs p.mu.
func (p *Provider) decodeToken(prefix, token string) (t tokenInfo, ok bool) {
	text, tag, _ := strings.Cut(token, ".")
	var index int
	if _, err := fmt.Sscanf(text, prefix+"%d-%d-%d-", &index, &t.generation, &t.expiresAtMillis); err != nil || tag != p.tokenMAC(text) {
		return t, false
	}
	t.grant = p.grants[index]
	return t, true
}

// isAccessTokenActive judges an access token, and needs p.mu. At GitHub, a refresh kills the one before.
func (p *Provider) isAccessTokenActive(t tokenInfo) bool {
	return !t.grant.revoked && !t.grant.account.disabled &&
		(t.expiresAtMillis == 0 || time.Now().UnixMilli() < t.expiresAtMillis) &&
		!p.isRevokedByRefresh(t)
}

// isRevokedByRefresh needs p.mu.
func (p *Provider) isRevokedByRefresh(t tokenInfo) bool {
	return (p.Shape == GitHub || p.behavior.RefreshKillsAccessToken) && t.generation != t.grant.generation
}

// KilledByRefresh reports whether a refresh has ended this access token.
func (p *Provider) KilledByRefresh(accessToken string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	t, ok := p.decodeToken(AccessPrefix, accessToken)
	return ok && p.isRevokedByRefresh(t)
}

// Owner returns whose access token this is, or "" if it is none, and whether it works now.
func (p *Provider) Owner(accessToken string) (user string, live bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	t, ok := p.decodeToken(AccessPrefix, accessToken)
	if !ok {
		return "", false
	}
	return t.grant.account.name, p.isAccessTokenActive(t)
}

// Reuses returns how often a refresh token has come back after it was replaced.
func (p *Provider) Reuses() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.refreshTokenReuses
}
