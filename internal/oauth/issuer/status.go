package issuer

import (
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// Status describes the state of an issuer's keys, for the admin API and for metrics.
type Status struct {
	Issuer string `json:"issuer"`

	// State is "loading", "ready", "stale" (the last fetch failed, and earlier keys are in use) or
	// "unavailable" (the last fetch failed, and there are no usable keys).
	State string `json:"state"`

	// Source is the URL or file that the keys come from. A URL's query is left out.
	Source      string   `json:"source,omitempty"`
	KeyIDs      []string `json:"key_ids"`
	SkippedKeys []string `json:"skipped_keys,omitempty"`

	// LastFetch is when the last successful fetch ended.
	LastFetch time.Time `json:"last_fetch,omitzero"`

	// LastAttempt and LastError describe the most recent fetch, successful or not.
	LastAttempt time.Time `json:"last_attempt,omitzero"`
	LastError   string    `json:"last_error,omitempty"`
}

// Status returns the current state of the issuer's keys. It makes no request.
func (i *Issuer) Status() Status {
	state := i.keys.Load()
	status := Status{
		Issuer:      i.settings.URL,
		State:       "loading",
		Source:      i.keySource(),
		KeyIDs:      []string{},
		LastFetch:   state.fetchedAt,
		LastAttempt: state.attemptedAt,
	}

	set := i.usableKeys(state)
	if set != nil {
		status.State = "ready"
		status.KeyIDs = set.IDs
		status.SkippedKeys = set.Skipped
	}
	if state.err != nil {
		status.LastError = state.err.Error()
		status.State = "stale"
		if set == nil {
			status.State = "unavailable"
		}
	}
	return status
}

// keySource returns the URL or file that the keys come from, or "" if discovery has yet to find the
// URL. A URL's query is left out, because it may contain a secret.
func (i *Issuer) keySource() string {
	if i.settings.JWKSURL != "" {
		return weburl.WithoutQuery(i.settings.JWKSURL)
	}
	if i.settings.JWKSFile != "" {
		return i.settings.JWKSFile
	}
	if metadata := i.discovery.Load().metadata; metadata != nil {
		return weburl.WithoutQuery(metadata.JWKSURI)
	}
	return ""
}
