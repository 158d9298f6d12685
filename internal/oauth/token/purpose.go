package token

import (
	"slices"
	"strings"
)

// nonAccessTokenTypes are the words that providers use for what is no access token.
var nonAccessTokenTypes = []string{
	"id", "id_token", "id-token", "idtoken", "identity",
	"refresh", "refresh_token", "refresh-token", "refreshtoken", "offline",
	"logout", "logout_token", "id-jag",
}

// refreshTokenPrefixes mark opaque refresh tokens. Authelia introspects one exactly as it does an access token.
var refreshTokenPrefixes = []string{"authelia_rt_", "ory_rt_"}

// IsMarkedAsRefresh reports whether an opaque token's own text says that it is a refresh token.
func IsMarkedAsRefresh(raw string) bool {
	return slices.ContainsFunc(refreshTokenPrefixes, func(prefix string) bool { return strings.HasPrefix(raw, prefix) })
}

// NonAccessTokenSign returns what in a token says that it is not an access token, or
// "". typ is a JWT's Type, and empty for an introspected token. nonce and
// at_hash say nothing: Dex and Authentik put them in access tokens.
func NonAccessTokenSign(typ string, claims Claims) string {
	// Each explicit type (RFC 8725 section 3.11) but one names another purpose.
	if strings.HasSuffix(typ, "+jwt") && typ != "at+jwt" || slices.Contains(nonAccessTokenTypes, typ) {
		return "header typ " + typ
	}
	for _, name := range [...]string{"typ", "token_use", "token_type", "type"} {
		if value := claims.FirstString(name); slices.Contains(nonAccessTokenTypes, strings.ToLower(value)) {
			return name + " " + value
		}
	}
	if events := claims.Get("events"); events.Kind() == '{' {
		inner, _ := ParseClaims(events) // checked with the claims around it
		if inner.Get("http://schemas.openid.net/event/backchannel-logout") != nil {
			return "a logout event"
		}
	}
	return ""
}
