package store

import (
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

// recordV1 is version 1 of a record. It differs from Record in how it keeps the state of a user's checks.
type recordV1 struct {
	Record `json:",inline"`
	User   struct {
		User    `json:",inline"`
		Asking  bool      `json:"asking"`
		Noticed time.Time `json:"noticed"`
		Refused time.Time `json:"refused"`
	} `json:"user"`
}

// openRecord opens a record of any version, and returns nil if it can't. The next change stores it in the current version.
func openRecord(sealer *seal.Sealer, sealed string) *Record {
	if r := seal.Open[Record](sealer, seal.Record, sealed); r != nil {
		return r
	}
	old := seal.Open[recordV1](sealer, seal.RecordV1, sealed)
	if old == nil {
		return nil
	}
	user := old.User.User
	user.Account.IDTokenTime = user.Account.Credential.GrantedAt
	if old.User.Asking {
		user.State, user.StateSince = Refreshing, old.User.Noticed
	}
	if !old.User.Refused.IsZero() {
		// The provider has refused once. Without a time of confirmation, the next refresh asks it again.
		user.CheckedAt = time.Time{}
	}
	old.Record.User = user
	return &old.Record
}
