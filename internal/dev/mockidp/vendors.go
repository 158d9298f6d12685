package mockidp

import "time"

// Shape is the vendor that a provider imitates, from that vendor's docs.
type Shape string

// The shapes. OIDC follows the specifications and nothing else.
const (
	OIDC     Shape = "oidc"
	Google   Shape = "google"
	Entra    Shape = "entra"
	Okta     Shape = "okta"
	Cognito  Shape = "cognito"
	GitHub   Shape = "github"
	Keycloak Shape = "keycloak"
)

// Shapes lists them all.
var Shapes = []Shape{OIDC, Google, Entra, Okta, Cognito, GitHub, Keycloak}

const (
	discoveryPath = "/.well-known/openid-configuration"
	entraTenant   = "0a1b2c3d-0000-4000-8000-00000000cafe"
	keycloakRealm = "/realms/acme"
	keycloakOIDC  = keycloakRealm + "/protocol/openid-connect"
	cognitoPool   = "/us-east-1_Example01"
)

// vendorProfile is what differs between vendors and fits in a table.
type vendorProfile struct {
	issuerPath, authorizePath, tokenPath, keysPath, userInfoPath string

	scopes                  []string // that discovery lists
	sendsIssuer             bool     // in the callback
	hidesPKCE               bool     // from discovery, though it is enforced
	invalidGrantDescription string   // the description of invalid_grant
	defaultBehavior         Behavior
}

var vendorProfiles = map[Shape]vendorProfile{
	OIDC: {
		authorizePath: "/authorize", tokenPath: "/token", keysPath: "/keys", userInfoPath: "/userinfo",
		scopes: []string{"openid", "email", "profile", "groups", "offline_access"}, sendsIssuer: true,
		invalidGrantDescription: "The grant is not valid.",
		defaultBehavior:         Behavior{TokenLifetime: time.Hour, Rotate: true},
	},
	Google: {
		authorizePath: "/o/oauth2/v2/auth", tokenPath: "/token", keysPath: "/oauth2/v3/certs", userInfoPath: "/v1/userinfo",
		scopes: []string{"openid", "email", "profile"}, sendsIssuer: true,
		invalidGrantDescription: "Token has been expired or revoked.",
		defaultBehavior:         Behavior{TokenLifetime: time.Hour, MaxGrants: 100},
	},
	Entra: {
		issuerPath: "/" + entraTenant + "/v2.0", authorizePath: "/" + entraTenant + "/oauth2/v2.0/authorize",
		tokenPath: "/" + entraTenant + "/oauth2/v2.0/token", keysPath: "/" + entraTenant + "/discovery/v2.0/keys", userInfoPath: "/oidc/userinfo",
		scopes: []string{"openid", "profile", "email", "offline_access"}, hidesPKCE: true,
		invalidGrantDescription: "AADSTS50173: The provided grant has expired due to it being revoked.",
		defaultBehavior:         Behavior{TokenLifetime: time.Hour, Rotate: true},
	},
	Okta: {
		authorizePath: "/oauth2/v1/authorize", tokenPath: "/oauth2/v1/token", keysPath: "/oauth2/v1/keys", userInfoPath: "/oauth2/v1/userinfo",
		scopes:                  []string{"openid", "email", "profile", "address", "phone", "offline_access", "groups"},
		invalidGrantDescription: "The refresh token is invalid or expired.",
		defaultBehavior:         Behavior{TokenLifetime: time.Hour, Rotate: true},
	},
	Cognito: {
		issuerPath: cognitoPool, authorizePath: "/oauth2/authorize", tokenPath: "/oauth2/token",
		keysPath: cognitoPool + "/.well-known/jwks.json", userInfoPath: "/oauth2/userInfo",
		scopes: []string{"openid", "email", "phone", "profile"}, hidesPKCE: true,
		defaultBehavior: Behavior{TokenLifetime: time.Hour},
	},
	Keycloak: {
		issuerPath: keycloakRealm, authorizePath: keycloakOIDC + "/auth", tokenPath: keycloakOIDC + "/token",
		keysPath: keycloakOIDC + "/certs", userInfoPath: keycloakOIDC + "/userinfo",
		scopes: []string{"openid", "email", "profile", "roles", "offline_access"}, sendsIssuer: true,
		invalidGrantDescription: "Offline user session not found",
		defaultBehavior:         Behavior{TokenLifetime: 5 * time.Minute},
	},
	GitHub: {
		issuerPath: "/login/oauth", authorizePath: "/login/oauth/authorize", tokenPath: "/login/oauth/access_token", sendsIssuer: true,
		invalidGrantDescription: "The refresh token passed is incorrect or expired.",
		defaultBehavior:         Behavior{TokenLifetime: 8 * time.Hour, Rotate: true, MaxGrants: 10},
	},
}
