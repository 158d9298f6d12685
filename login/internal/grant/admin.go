package grant

import (
	"context"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/glob"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer/logins"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// This file is what the admin API asks.

// List returns up to limit users after a key, and the key to go on from, or "" at the end.
func (a *Authority) List(ctx context.Context, after store.Key, limit int) (users []logins.User, next store.Key, err error) {
	for e, err := range a.Store.Scan(ctx, after) {
		if err != nil {
			return nil, "", err
		}
		if user := a.describeUser(e.Record); user.Logins != nil {
			if users = append(users, user); len(users) == limit {
				return users, e.Key, nil
			}
		}
	}
	return users, "", nil
}

func (a *Authority) describeUser(r *store.Record) (user logins.User) {
	if r == nil || r.Provider != a.Store.Provider || r.User.State == store.Refused {
		return user
	}
	shown := func(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }
	claims := r.User.Account.Claims.Trusted(true)
	user = logins.User{
		Issuer: a.Issuer, Subject: r.User.Account.Subject, Email: claims.FirstString("email"), Username: claims.FirstString("preferred_username"), Checked: shown(r.User.CheckedAt),
	}
	for _, l := range r.Logins {
		if l.TokenGeneration > 0 {
			user.Logins = append(user.Logins, logins.Login{
				ID: l.SessionID(), ClientName: l.Client.Name, ClientHost: l.Client.Host, Resource: l.Resource, Scopes: l.Scopes,
				Created: shown(l.CreatedAt), Refreshed: shown(l.UsedAt), Expires: shown(a.Store.Expiry(l, &r.User)),
			})
		}
	}
	return user
}

// RevokeBySubject ends a user's logins, and adds them to the count.
func (a *Authority) RevokeBySubject(ctx context.Context, subject string, count *logins.RevokeResult) error {
	sealer, err := a.Store.Sealer(ctx)
	if err != nil {
		return err
	}
	return a.revokeUser(ctx, a.Store.KeyOf(sealer, subject), count)
}

// RevokeByEmail is EndSubject for each user with this address, verified or not. It reads every record, and so
// also ends the logins from an earlier provider, which would work again if the config went back to it.
func (a *Authority) RevokeByEmail(ctx context.Context, email string, count *logins.RevokeResult) error {
	for e, err := range a.Store.Scan(ctx, "") {
		if err == nil && e.Record != nil && e.User.Account.Claims.Trusted(true).FirstString("email") == glob.LowerASCII(email) {
			err = a.revokeUser(ctx, e.Key, count)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (a *Authority) revokeUser(ctx context.Context, key store.Key, count *logins.RevokeResult) error {
	locked, err := a.Store.Lock(ctx, key)
	if err != nil {
		if err = a.Store.DeleteIfUnreadable(ctx, key, err); err == nil {
			count.Users++
			a.Store.ChangeCounter(key).Add(1)
			a.Log.RecordSuccess(ctx, event.RevokedByAdmin, new(event.Details))
		}
		return err
	}
	defer locked.Unlock()
	var details event.Details
	a.setLogDetails(&details, &locked.User.Account, nil)
	ended := len(locked.Logins)
	locked.Logins = nil
	if err := locked.Save(); err != nil || ended == 0 {
		return err
	}
	locked.NotifyChange()
	count.Users, count.Logins = count.Users+1, count.Logins+ended
	a.Log.RecordSuccess(ctx, event.RevokedByAdmin, &details)
	return nil
}

// RevokeAll takes one write, however many users there are. The sweep removes their records.
func (a *Authority) RevokeAll(ctx context.Context) error {
	if err := a.Store.RevokeAll(ctx); err != nil {
		return err
	}
	a.Store.Process.SweepSoon()
	a.Log.RecordSuccess(ctx, event.RevokedByAdmin, &event.Details{Subject: "*"})
	return nil
}
