package mockidp

import "time"

// Vendor names the identity provider that a mock imitates. Each imitation follows that vendor's
// documentation.
type Vendor string

// These are the vendors. OIDC is a generic provider that follows the specifications, with no quirks.
const (
	OIDC     Vendor = "oidc"
	Google   Vendor = "google"
	Entra    Vendor = "entra"
	Okta     Vendor = "okta"
	Cognito  Vendor = "cognito"
	GitHub   Vendor = "github"
	Keycloak Vendor = "keycloak"
)

// Vendors lists every vendor, so that a test can run against all of them.
var Vendors = []Vendor{OIDC, Google, Entra, Okta, Cognito, GitHub, Keycloak}

const (
	discoveryPath = "/.well-known/openid-configuration"
	entraTenant   = "0a1b2c3d-0000-4000-8000-00000000cafe"
	keycloakRealm = "/realms/acme"
	keycloakOIDC  = keycloakRealm + "/protocol/openid-connect"
	cognitoPool   = "/us-east-1_Example01"
)

// vendorProfile has the differences between vendors that are plain data. Differences in logic are
// in the handlers.
type vendorProfile struct {
	// issuerPath is the path of the issuer identifier.
	issuerPath    string
	authorizePath string
	tokenPath     string
	keysPath      string
	userInfoPath  string

	// scopes are the scopes that the discovery document lists.
	scopes []string
	// sendsIssuer is true if the authorization response has the iss parameter (RFC 9207).
	sendsIssuer bool
	// hidesPKCE is true if the discovery document does not mention PKCE, although it is enforced.
	hidesPKCE bool
	// invalidGrantDescription is the error_description for a refresh token that is not valid.
	invalidGrantDescription string
	defaultBehavior         Behavior
}

var vendorProfiles = map[Vendor]vendorProfile{
	OIDC: {
		authorizePath:           "/authorize",
		tokenPath:               "/token",
		keysPath:                "/keys",
		userInfoPath:            "/userinfo",
		scopes:                  []string{"openid", "email", "profile", "groups", "offline_access"},
		sendsIssuer:             true,
		invalidGrantDescription: "The grant is not valid.",
		defaultBehavior:         Behavior{TokenLifetime: time.Hour, RotateRefreshTokens: true},
	},
	Google: {
		authorizePath:           "/o/oauth2/v2/auth",
		tokenPath:               "/token",
		keysPath:                "/oauth2/v3/certs",
		userInfoPath:            "/v1/userinfo",
		scopes:                  []string{"openid", "email", "profile"},
		sendsIssuer:             true,
		invalidGrantDescription: "Token has been expired or revoked.",
		defaultBehavior:         Behavior{TokenLifetime: time.Hour, MaxGrants: 100},
	},
	Entra: {
		issuerPath:              "/" + entraTenant + "/v2.0",
		authorizePath:           "/" + entraTenant + "/oauth2/v2.0/authorize",
		tokenPath:               "/" + entraTenant + "/oauth2/v2.0/token",
		keysPath:                "/" + entraTenant + "/discovery/v2.0/keys",
		userInfoPath:            "/oidc/userinfo",
		scopes:                  []string{"openid", "profile", "email", "offline_access"},
		hidesPKCE:               true,
		invalidGrantDescription: "AADSTS50173: The provided grant has expired due to it being revoked.",
		defaultBehavior:         Behavior{TokenLifetime: time.Hour, RotateRefreshTokens: true},
	},
	Okta: {
		authorizePath:           "/oauth2/v1/authorize",
		tokenPath:               "/oauth2/v1/token",
		keysPath:                "/oauth2/v1/keys",
		userInfoPath:            "/oauth2/v1/userinfo",
		scopes:                  []string{"openid", "email", "profile", "address", "phone", "offline_access", "groups"},
		invalidGrantDescription: "The refresh token is invalid or expired.",
		defaultBehavior:         Behavior{TokenLifetime: time.Hour, RotateRefreshTokens: true},
	},
	Cognito: {
		issuerPath:      cognitoPool,
		authorizePath:   "/oauth2/authorize",
		tokenPath:       "/oauth2/token",
		keysPath:        cognitoPool + "/.well-known/jwks.json",
		userInfoPath:    "/oauth2/userInfo",
		scopes:          []string{"openid", "email", "phone", "profile"},
		hidesPKCE:       true,
		defaultBehavior: Behavior{TokenLifetime: time.Hour},
	},
	Keycloak: {
		issuerPath:              keycloakRealm,
		authorizePath:           keycloakOIDC + "/auth",
		tokenPath:               keycloakOIDC + "/token",
		keysPath:                keycloakOIDC + "/certs",
		userInfoPath:            keycloakOIDC + "/userinfo",
		scopes:                  []string{"openid", "email", "profile", "roles", "offline_access"},
		sendsIssuer:             true,
		invalidGrantDescription: "Offline user session not found",
		defaultBehavior:         Behavior{TokenLifetime: 5 * time.Minute},
	},
	GitHub: {
		issuerPath:              "/login/oauth",
		authorizePath:           "/login/oauth/authorize",
		tokenPath:               "/login/oauth/access_token",
		sendsIssuer:             true,
		invalidGrantDescription: "The refresh token passed is incorrect or expired.",
		defaultBehavior:         Behavior{TokenLifetime: 8 * time.Hour, RotateRefreshTokens: true, MaxGrants: 10},
	},
}
