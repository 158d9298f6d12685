package browser

import (
	"bytes"
	"crypto/rand"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

const (
	// flowLifetime is how long a user has to decide on the consent page, and then again to sign in
	// at the provider.
	flowLifetime = 10 * time.Minute

	// maxStateSize limits the client's state parameter, in bytes, because it must fit in the cookie.
	maxStateSize = 2048
)

// flow is one sign-in in progress, from the consent page to the provider's callback.
//
// The server stores nothing about a flow. Until the user approves, the whole flow is sealed in the
// consent form, and the cookie has only ID and Expiry, to prove which browser received that form.
// After approval, the cookie has the whole flow.
type flow struct {
	// ID is random, and is also the end of the name of the flow's cookie.
	ID string `json:"i"`

	// Expiry is in Unix seconds.
	Expiry int64 `json:"e"`

	// ProviderState is the state parameter sent to the provider. It is empty until the user approves.
	ProviderState string `json:"a,omitempty"`

	// Request is the client's validated authorization request.
	Request *grant.AuthRequest `json:"r,omitempty"`

	// clientState is the state parameter that the client sent, which is returned to it unchanged.
	clientState string
}

// seal returns the flow as sealed text, for the consent form or a cookie. The client's state follows
// the JSON after a newline, where it needs no escaping and may contain any bytes.
func (f *flow) seal(sealer *seal.Sealer, kind seal.Kind) string {
	data := seal.Encode(f)
	data = append(data, '\n')
	data = append(data, f.clientState...)
	return sealer.SealBytes(kind, data)
}

// openFlow returns the flow that flow.seal sealed, or nil if the text does not open as this kind or
// the flow has expired.
func openFlow(sealer *seal.Sealer, kind seal.Kind, text string) *flow {
	data, ok := sealer.OpenBytes(kind, text)
	if !ok {
		return nil
	}

	encoded, clientState, _ := bytes.Cut(data, []byte("\n"))
	f := &flow{clientState: string(clientState)}
	if err := json.Unmarshal(encoded, f); err != nil {
		return nil
	}
	if time.Now().Unix() >= f.Expiry {
		return nil
	}
	return f
}

// approved returns a copy of the flow with a random ProviderState and a new expiry. The state is
// created only at approval, so nobody can have a valid callback before the user has consented.
func (f flow) approved() *flow {
	f.ProviderState = rand.Text()
	f.Expiry = time.Now().Add(flowLifetime).Unix()
	return &f
}

// attempt returns the state, nonce and code verifier of an approved flow's sign-in at the provider.
// The nonce and the code verifier are derived with the issuer's secret, so only this server can
// compute them, and the cookie does not have to contain them.
func (f *flow) attempt(sealer *seal.Sealer) provider.Attempt {
	return provider.Attempt{
		State:        f.ProviderState,
		Nonce:        sealer.Derive("nonce", f.ID+f.ProviderState),
		CodeVerifier: sealer.Derive("verifier", f.ID+f.ProviderState),
	}
}
