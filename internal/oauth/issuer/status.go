package issuer

import (
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// Status is an issuer's state, for its operator.
type Status struct {
	Issuer string `json:"issuer"`
	// State is loading, ready, stale (fetches fail, earlier keys serve) or unavailable.
	State       string    `json:"state"`
	Source      string    `json:"source,omitempty"`
	KeyIDs      []string  `json:"key_ids"`
	SkippedKeys []string  `json:"skipped_keys,omitempty"`
	LastFetch   time.Time `json:"last_fetch,omitzero"`
	LastAttempt time.Time `json:"last_attempt,omitzero"`
	LastError   string    `json:"last_error,omitempty"`
}

// Status returns the issuer's state now.
func (i *Issuer) Status() Status {
	state := i.keys.Load()
	status := Status{
		Issuer: i.settings.URL, State: "loading", Source: weburl.WithoutQuery(i.settings.JWKSURL) + i.settings.JWKSFile,
		KeyIDs: []string{}, LastFetch: state.fetchedAt, LastAttempt: state.attemptedAt,
	}
	if metadata := i.discovery.Load().metadata; status.Source == "" && metadata != nil {
		status.Source = weburl.WithoutQuery(metadata.JWKSURI)
	}
	set := i.usableKeys(state)
	if set != nil {
		status.State, status.KeyIDs, status.SkippedKeys = "ready", set.IDs, set.Skipped
	}
	if state.err != nil {
		status.State, status.LastError = "stale", state.err.Error()
		if set == nil {
			status.State = "unavailable"
		}
	}
	return status
}
