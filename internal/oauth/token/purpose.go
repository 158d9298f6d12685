package token

import (
	"slices"
	"strings"
)

// nonAccessTokenTypes lists the type names that providers give to tokens other than access tokens.
var nonAccessTokenTypes = []string{
	"id", "id_token", "id-token", "idtoken", "identity",
	"refresh", "refresh_token", "refresh-token", "refreshtoken", "offline",
	"logout", "logout_token", "id-jag",
}

// refreshTokenPrefixes lists the prefixes with which providers mark opaque refresh tokens.
var refreshTokenPrefixes = []string{"authelia_rt_", "ory_rt_"}

// HasRefreshTokenPrefix reports whether an opaque token has the prefix of a refresh token. Introspection
// can't always tell: Authelia describes a refresh token exactly as it does an access token.
func HasRefreshTokenPrefix(raw string) bool {
	return slices.ContainsFunc(refreshTokenPrefixes, func(prefix string) bool { return strings.HasPrefix(raw, prefix) })
}

// NonAccessTokenEvidence describes the header or claim which shows that a token is not an access token
// but, for example, an ID token or a refresh token. It returns "" if nothing shows that. typ is a
// JWT's Type, or "" for an introspected token. The claims nonce and at_hash are not treated as
// evidence, because Dex and Authentik put them in access tokens.
func NonAccessTokenEvidence(typ string, claims Claims) string {
	// Every explicit type (RFC 8725 section 3.11) except at+jwt (RFC 9068) names another purpose.
	hasOtherExplicitType := strings.HasSuffix(typ, "+jwt") && typ != "at+jwt"
	if hasOtherExplicitType || slices.Contains(nonAccessTokenTypes, typ) {
		return "header typ " + typ
	}

	for _, name := range [...]string{"typ", "token_use", "token_type", "type"} {
		if value := claims.FirstString(name); slices.Contains(nonAccessTokenTypes, strings.ToLower(value)) {
			return name + " " + value
		}
	}

	if events := claims.Get("events"); events.Kind() == '{' {
		// This can't fail, because the object was validated with the claims that contain it.
		eventsByType, _ := ParseClaims(events)
		if eventsByType.Get("http://schemas.openid.net/event/backchannel-logout") != nil {
			return "a logout event"
		}
	}
	return ""
}
