package store

import (
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

// recordV1 is version 1 of the stored format. It has separate fields where Record has User.State
// and User.StateSince.
type recordV1 struct {
	Record `json:",inline"`
	User   struct {
		User `json:",inline"`

		// RefreshInProgress stands for the state Refreshing, and RefreshSeenAt for its StateSince.
		RefreshInProgress bool      `json:"asking"`
		RefreshSeenAt     time.Time `json:"noticed"`

		// RefusedAt is set if the provider has refused the user, and that is not confirmed yet.
		RefusedAt time.Time `json:"refused"`
	} `json:"user"`
}

// openRecord opens a sealed record of any version, and returns nil if it can't. A record of an
// earlier version is converted, and is stored in the current version at its next change.
func openRecord(sealer *seal.Sealer, sealed string) *Record {
	if record := seal.Open[Record](sealer, seal.Record, sealed); record != nil {
		return record
	}
	old := seal.Open[recordV1](sealer, seal.RecordV1, sealed)
	if old == nil {
		return nil
	}

	user := old.User.User
	user.Account.IDTokenTime = user.Account.Credential.GrantedAt
	if old.User.RefreshInProgress {
		user.State = Refreshing
		user.StateSince = old.User.RefreshSeenAt
	}
	if !old.User.RefusedAt.IsZero() {
		// One refusal ends no login. Clearing CheckedAt makes the next refresh recheck the user.
		user.CheckedAt = time.Time{}
	}
	old.Record.User = user
	return &old.Record
}
