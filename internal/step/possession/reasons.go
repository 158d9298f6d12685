package possession

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// These responses put their error in the DPoP challenge (RFC 9449 sections 7.1 and 9).
var (
	invalidProofResponse = refusal.Response{
		Status:    http.StatusUnauthorized,
		Challenge: refusal.DPoPError,
		ErrorCode: "invalid_dpop_proof",
	}
	useNonceResponse = refusal.Response{
		Status:    http.StatusUnauthorized,
		Challenge: refusal.DPoPError,
		ErrorCode: "use_dpop_nonce",
	}
)

// These are the reasons for refusing a request that does not prove possession of its token. Each
// has a code, a response and a log level, then the description that the client gets, then the
// remedy that the log gives the operator.
var (
	wrongCertificate = refusal.New("wrong_certificate", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is bound to another client certificate",
		"terminate TLS in this site with client_auth, and have the client present the certificate that it used to get the token",
	)
	boundTokenAsBearer = refusal.New("bound_token_as_bearer", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is bound to a key and needs the DPoP scheme",
		"set the dpop option, and have the client send the token with the DPoP scheme and a proof",
	)
	unboundToken = refusal.New("unbound_token", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is not bound to a DPoP key",
		"turn DPoP on in the client and the issuer, or use `dpop optional` and the Bearer scheme",
	)
	invalidProof = refusal.New("invalid_dpop_proof", invalidProofResponse, refusal.LevelMisconfigured,
		"The DPoP proof is not valid",
		"if htu is wrong, set resource to the URL that the client calls; if iat is wrong, correct the client's clock",
	)
	replayedProof = refusal.New("replayed_dpop_proof", invalidProofResponse, refusal.LevelMisconfigured,
		"The DPoP proof has been used before",
		"have the client make a new proof for each request, and stop proxies from resending requests",
	)
	nonceNeeded = refusal.New("dpop_nonce_needed", useNonceResponse, refusal.LevelRoutine,
		"The DPoP proof needs the nonce in DPoP-Nonce",
		"do nothing if the client retries with the nonce; if it keeps retrying, give all instances the same storage or secret",
	)
	replayCacheFull = refusal.New("replay_cache_full", refusal.Unavailable, refusal.LevelMisconfigured,
		"Too many DPoP proofs have been seen",
		"find the caller that sends too many requests, or add instances",
	)
)
