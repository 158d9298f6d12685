// Package scale measures what logins cost on Caddy's file storage, in the process.
package scale

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

const (
	issuer   = "https://mcp.example.com"
	clientID = "the-client"
)

// countingStorage is file storage that counts what is asked of it.
type countingStorage struct {
	certmagic.FileStorage
	seeding bool   // no lock is taken, and no write is synced
	onRead  func() // may be nil

	reads, writes, locks atomic.Int64
	polls                atomic.Int64 // tries for a lock that was held
	lastWriteSize        atomic.Int64 // of the last write
	heldLocks            sync.Map
}

func (s *countingStorage) Load(ctx context.Context, key string) ([]byte, error) {
	if s.reads.Add(1); s.onRead != nil {
		s.onRead()
	}
	return s.FileStorage.Load(ctx, key)
}

func (s *countingStorage) Store(ctx context.Context, key string, value []byte) error {
	s.writes.Add(1)
	if s.lastWriteSize.Store(int64(len(value))); !s.seeding {
		return s.FileStorage.Store(ctx, key, value)
	}
	if err := os.MkdirAll(filepath.Dir(s.Filename(key)), 0o700); err != nil {
		return err
	}
	return os.WriteFile(s.Filename(key), value, 0o600)
}

func (s *countingStorage) Lock(ctx context.Context, name string) error {
	if s.seeding {
		return nil
	}
	s.locks.Add(1)
	if _, held := s.heldLocks.LoadOrStore(name, true); held {
		s.polls.Add(1)
	}
	return s.FileStorage.Lock(ctx, name)
}

func (s *countingStorage) Unlock(ctx context.Context, name string) error {
	if s.seeding {
		return nil
	}
	defer s.heldLocks.Delete(name)
	return s.FileStorage.Unlock(ctx, name)
}

// slowProvider vouches for everyone, and takes long enough for other requests to meet its caller's lock.
type slowProvider struct {
	provider.Provider
	calls atomic.Int64
}

func (p *slowProvider) Recheck(_ context.Context, account *provider.Account, _ bool) error {
	p.calls.Add(1)
	time.Sleep(50 * time.Millisecond)
	account.Credential.RefreshToken = randomText(len(account.Credential.RefreshToken))
	return nil
}

func (*slowProvider) Outdated(*provider.Account) bool { return false }

// rig is one issuer, with the default times but for recheck.
type rig struct {
	*grant.Authority
	tb       testing.TB
	sealer   *seal.Sealer
	storage  *countingStorage
	provider *slowProvider
	users    int
}

func newRig(tb testing.TB) *rig {
	b := &rig{tb: tb, storage: &countingStorage{FileStorage: certmagic.FileStorage{Path: tb.TempDir()}}, provider: new(slowProvider)}
	rules := &access.Rules{Allow: []access.Condition{{Claim: "email", Patterns: []string{"*@example.com"}}}}
	rules.AddBlock(issuer+"/mcp", access.Block{Scopes: []string{"mcp:use"}})
	b.Authority = grant.New(grant.Settings{
		Issuer: issuer, Provider: b.provider, Rules: rules, Redirects: must(client.NewRedirectPolicy(nil)), Log: event.NewLog(issuer, zap.NewNop()),
		Claims: []string{"email", "preferred_username"}, MaxTokenSize: 12 << 10, RefreshGrace: 10 * time.Minute, RecheckInterval: time.Hour,
		IsRunning: func() bool { return true },
		Store: store.New(store.Settings{
			Storage: b.storage, Process: new(store.Process), Issuer: issuer, Provider: "example", TokenLifetime: time.Hour,
			Limits: store.Limits{MaxAge: 30 * 24 * time.Hour, MaxIdle: 14 * 24 * time.Hour},
		}),
	})
	check(b.Store.Start(tb.Context()))
	b.sealer = must(b.Store.Sealer(tb.Context()))
	return b
}

func randomText(size int) string { return strings.Repeat(rand.Text(), size/26+1)[:size] }

// newAccount has five claims, and two tokens of 250 bytes each.
func (b *rig) newAccount() *provider.Account {
	b.users++
	name := fmt.Sprintf("user-%07d", b.users)
	return &provider.Account{
		Subject: name,
		Claims: provider.Claims{
			"sub": []byte(`"` + name + `"`), "name": []byte(`"` + name + `"`), "preferred_username": []byte(`"` + name + `"`),
			"email": []byte(`"` + name + `@example.com"`), "email_verified": []byte("true"),
		},
		Credential: provider.Credential{
			AccessToken: randomText(250), RefreshToken: randomText(250), Expiry: time.Now().Add(time.Hour), RenewAt: time.Now().Add(55 * time.Minute),
			Scopes: []string{"openid", "email", "profile", "offline_access"},
		},
	}
}

// logIn returns the refresh token of a new login.
func (b *rig) logIn(account *provider.Account) string {
	const redirect = "http://127.0.0.1:7777/callback"
	verifier := randomText(43)
	digest := sha256.Sum256([]byte(verifier))
	code, refused := b.CreateLogin(b.tb.Context(), b.sealer, account, &grant.AuthRequest{
		Client: client.Ref{Digest: seal.Digest(clientID), Name: "Example client"}, RedirectURI: redirect,
		CodeChallenge: base64.RawURLEncoding.EncodeToString(digest[:]), Resource: issuer + "/mcp", Scopes: []string{"mcp:use"},
	}, new(event.Details))
	if refused != nil {
		b.tb.Fatalf("the sign-in was refused: %+v", refused)
	}
	tokens, refused := b.RedeemCode(b.tb.Context(), b.sealer, &grant.TokenRequest{ClientID: clientID, Code: code, CodeVerifier: verifier}, new(event.Details))
	if refused != nil {
		b.tb.Fatalf("the code was refused: %+v", refused)
	}
	return tokens.RefreshToken
}

func (b *rig) refresh(token string) string {
	tokens, refused := b.Refresh(b.tb.Context(), b.sealer, &grant.TokenRequest{ClientID: clientID, RefreshToken: token}, new(event.Details))
	if refused != nil {
		b.tb.Errorf("a refresh was refused: %+v", refused)
		return token
	}
	return tokens.RefreshToken
}

func (b *rig) editRecord(subject string, change func(*store.Record)) {
	locked := must(b.Store.Lock(b.tb.Context(), b.Store.KeyOf(b.sealer, subject)))
	defer locked.Unlock()
	change(locked.Record)
	check(locked.Save())
}

// seed adds users whose one login was last used then. Only the first logs in; the others get copies of that login.
func (b *rig) seed(users int, used time.Time) {
	b.storage.seeding = true
	defer func() { b.storage.seeding = false }()
	first := b.newAccount()
	b.logIn(first)
	var model store.Record
	b.editRecord(first.Subject, func(r *store.Record) { r.Logins[0].CreatedAt, r.Logins[0].UsedAt = used, used; model = *r })
	for range users - 1 {
		model.User.Account = *b.newAccount()
		b.editRecord(model.User.Account.Subject, func(r *store.Record) { *r = model })
	}
}

// must and check are for calls that fail only if the bed itself is broken.
func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
