package mockidp

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Every access token and refresh token begins with one of these prefixes, so that a test can search
// logs and responses for leaked tokens.
const (
	AccessTokenPrefix  = "mockat_"
	RefreshTokenPrefix = "mockrt_"
)

// tokenMACSize is the number of bytes of the HMAC that a token carries.
const tokenMACSize = 12

// grant is the access that one sign-in gave the client. Each token names its grant, so the provider
// stores no tokens and a refresh uses no additional memory.
type grant struct {
	// index is the grant's position in Provider.grants.
	index   int
	account *account
	scopes  []string
	// generation is the number of times that the grant's refresh token has rotated.
	generation int
	// accessTokenCount is the number of access tokens that have been issued for the grant.
	accessTokenCount int
	revoked          bool
}

// hasAllScopes reports whether the grant includes every one of scopes.
func (g *grant) hasAllScopes(scopes []string) bool {
	for _, scope := range scopes {
		if !slices.Contains(g.scopes, scope) {
			return false
		}
	}
	return true
}

// tokenInfo is the information that is encoded in an access token or a refresh token.
type tokenInfo struct {
	grant *grant
	// generation is the grant's generation when the token was issued.
	generation int
	// expiresAtMillis is the token's expiry in Unix milliseconds, or 0 if it never expires.
	expiresAtMillis int64
}

// newGrant records and returns a new grant for a user. If maxGrants is positive, it revokes the
// user's oldest grants until no more than maxGrants remain. The caller must hold p.mu.
func (p *Provider) newGrant(user *account, scopes []string, maxGrants int) *grant {
	granted := &grant{index: len(p.grants), account: user, scopes: scopes}
	p.grants = append(p.grants, granted)
	user.grants = append(user.grants, granted)

	for maxGrants > 0 && len(user.grants) > maxGrants {
		user.grants[0].revoked = true
		user.grants = user.grants[1:]
	}
	return granted
}

// encodeToken returns a token of the form <prefix><grant>-<generation>-<expiry>-<serial>.<MAC>.
// serial only distinguishes tokens that would otherwise be equal.
func (p *Provider) encodeToken(prefix string, info tokenInfo, serial int) string {
	payload := fmt.Sprintf("%s%d-%d-%d-%d", prefix, info.grant.index, info.generation, info.expiresAtMillis, serial)
	return payload + "." + p.tokenMAC(payload)
}

// tokenMAC returns the truncated HMAC, in hex, that shows that this provider issued a token.
func (p *Provider) tokenMAC(payload string) string {
	mac := hmac.New(sha256.New, p.macKey)
	mac.Write([]byte(payload))
	return hex.EncodeToString(mac.Sum(nil)[:tokenMACSize])
}

// decodeToken returns the information in a token. ok is false unless this provider issued the token
// with this prefix. It does not check for expiry or revocation. The caller must hold p.mu.
func (p *Provider) decodeToken(prefix, token string) (info tokenInfo, ok bool) {
	payload, mac, _ := strings.Cut(token, ".")
	var grantIndex int
	_, err := fmt.Sscanf(payload, prefix+"%d-%d-%d-", &grantIndex, &info.generation, &info.expiresAtMillis)
	if err != nil || mac != p.tokenMAC(payload) {
		return info, false
	}
	info.grant = p.grants[grantIndex]
	return info, true
}

// isAccessTokenActive reports whether the provider accepts an access token: the token has not
// expired or been revoked, and its user is not disabled. The caller must hold p.mu.
func (p *Provider) isAccessTokenActive(token tokenInfo) bool {
	if token.grant.revoked || token.grant.account.disabled {
		return false
	}
	hasExpired := token.expiresAtMillis != 0 && time.Now().UnixMilli() >= token.expiresAtMillis
	return !hasExpired && !p.isRevokedByRefresh(token)
}

// isRevokedByRefresh reports whether a later rotation of the refresh token has revoked an access
// token. That happens always at GitHub, and elsewhere only if the Behavior says so. The caller must
// hold p.mu.
func (p *Provider) isRevokedByRefresh(token tokenInfo) bool {
	refreshRevokes := p.Vendor == GitHub || p.behavior.RefreshRevokesAccessToken
	return refreshRevokes && token.generation != token.grant.generation
}

// WasRevokedByRefresh reports whether accessToken is one of this provider's access tokens, and a later
// refresh of its grant has revoked it.
func (p *Provider) WasRevokedByRefresh(accessToken string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	token, ok := p.decodeToken(AccessTokenPrefix, accessToken)
	return ok && p.isRevokedByRefresh(token)
}

// AccessTokenOwner returns the user to whom accessToken was issued, and whether the provider still accepts the
// token. user is "" if the token is not one of this provider's access tokens.
func (p *Provider) AccessTokenOwner(accessToken string) (user string, active bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	token, ok := p.decodeToken(AccessTokenPrefix, accessToken)
	if !ok {
		return "", false
	}
	return token.grant.account.name, p.isAccessTokenActive(token)
}

// RefreshTokenReuses returns how many times a client has presented a refresh token that had already been
// replaced. Tests expect 0, because many real providers revoke the grant when that happens.
func (p *Provider) RefreshTokenReuses() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.refreshTokenReuses
}
