package mockidp

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
	"time"
)

// grant is one sign-in. Its tokens name it, so that refreshes take no memory.
type grant struct {
	index   int
	account *account
	scopes  []string
	turn    int // how often its refresh token has rotated
	issued  int // how many access tokens it has had
	ended   bool
}

// ticket is what a token says.
type ticket struct {
	grant   *grant
	turn    int
	expires int64 // in Unix milliseconds; 0 is never
}

// Every access token and refresh token begins with one of these, so that a test can look for leaks.
const (
	AccessPrefix  = "mockat_"
	RefreshPrefix = "mockrt_"
)

// newGrant needs p.mu.
func (p *Provider) newGrant(a *account, scopes []string, limit int) *grant {
	g := &grant{index: len(p.grants), account: a, scopes: scopes}
	p.grants, a.grants = append(p.grants, g), append(a.grants, g)
	for limit > 0 && len(a.grants) > limit {
		a.grants[0].ended, a.grants = true, a.grants[1:]
	}
	return g
}

func (p *Provider) write(prefix string, t ticket, serial int) string {
	text := fmt.Sprintf("%s%d-%d-%d-%d", prefix, t.grant.index, t.turn, t.expires, serial)
	return text + "." + p.tag(text)
}

func (p *Provider) tag(text string) string {
	mac := hmac.New(sha256.New, p.mac)
	mac.Write([]byte(text))
	return hex.EncodeToString(mac.Sum(nil)[:12])
}

// read needs p.mu.
func (p *Provider) read(prefix, token string) (t ticket, ok bool) {
	text, tag, _ := strings.Cut(token, ".")
	var index int
	if _, err := fmt.Sscanf(text, prefix+"%d-%d-%d-", &index, &t.turn, &t.expires); err != nil || tag != p.tag(text) {
		return t, false
	}
	t.grant = p.grants[index]
	return t, true
}

// live judges an access token, and needs p.mu. At GitHub, a refresh kills the one before.
func (p *Provider) live(t ticket) bool {
	return !t.grant.ended && !t.grant.account.disabled &&
		(t.expires == 0 || time.Now().UnixMilli() < t.expires) &&
		!p.killedByRefresh(t)
}

// killedByRefresh needs p.mu.
func (p *Provider) killedByRefresh(t ticket) bool {
	return (p.Shape == GitHub || p.behavior.RefreshKillsAccessToken) && t.turn != t.grant.turn
}

// KilledByRefresh reports whether a refresh has ended this access token.
func (p *Provider) KilledByRefresh(accessToken string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	t, ok := p.read(AccessPrefix, accessToken)
	return ok && p.killedByRefresh(t)
}

// Owner returns whose access token this is, or "" if it is none, and whether it works now.
func (p *Provider) Owner(accessToken string) (user string, live bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	t, ok := p.read(AccessPrefix, accessToken)
	if !ok {
		return "", false
	}
	return t.grant.account.name, p.live(t)
}

// Reuses returns how often a refresh token has come back after it was replaced.
func (p *Provider) Reuses() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.reuses
}
