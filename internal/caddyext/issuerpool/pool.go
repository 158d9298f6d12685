// Package issuerpool lets blocks with the same settings share an issuer's keys and look-ups, also across a reload.
package issuerpool

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/textfile"
)

// Credentials are no part of the first pool's key, so changing them costs no keys.
var (
	issuers = caddy.NewUsagePool()
	clients = caddy.NewUsagePool()
)

type clientKey struct {
	issuer issuer.Settings
	client issuer.ClientSettings
}

// Lease is one block's share of an issuer.
type Lease struct {
	Issuer *issuer.Issuer
	Client *issuer.Client // nil without introspection and credentials

	key clientKey
}

// Acquire returns a Lease, with a Client unless client is nil. It fails only if there is a CA file, and that is unusable.
func Acquire(caFile string, settings issuer.Settings, client *issuer.ClientSettings) (lease *Lease, err error) {
	if caFile != "" {
		if settings.CA, err = textfile.Read(caFile); err != nil {
			return nil, fmt.Errorf("ca_file must be PEM text: %w", err)
		}
		if settings.CA == "" {
			return nil, fmt.Errorf("ca_file %s is empty", caFile)
		}
	}
	if lease, err = acquire(settings, client); err != nil {
		return nil, fmt.Errorf("ca_file %s %w", caFile, err)
	}
	return lease, nil
}

func acquire(settings issuer.Settings, client *issuer.ClientSettings) (*Lease, error) {
	others := issuersInUse() // the pool can't be read while it makes an entry
	shared, _, err := issuers.LoadOrNew(settings, func() (caddy.Destructor, error) {
		remote, err := issuer.New(settings, observeCalls(settings.URL))
		if err != nil {
			return nil, err
		}
		for _, other := range others {
			remote.Inherit(other)
		}
		return remote, nil
	})
	if err != nil {
		return nil, err
	}
	l := &Lease{Issuer: shared.(*issuer.Issuer), key: clientKey{issuer: settings}}
	if client != nil {
		l.key.client = *client
		shared, _, _ := clients.LoadOrNew(l.key, func() (caddy.Destructor, error) { return issuer.NewClient(l.Issuer, *client), nil })
		l.Client = shared.(*issuer.Client)
	}
	return l, nil
}

// Release ends the Lease. Requests under way can still finish.
func (l *Lease) Release() error {
	var clientErr error
	if l.Client != nil {
		_, clientErr = clients.Delete(l.key)
	}
	_, err := issuers.Delete(l.key.issuer)
	deleteMetricsIfUnused(l.key.issuer.URL)
	return errors.Join(clientErr, err)
}

func issuersInUse() (all []*issuer.Issuer) {
	issuers.Range(func(_, remote any) bool {
		all = append(all, remote.(*issuer.Issuer))
		return true
	})
	return all
}

// Statuses returns the state of each issuer in use, ordered by name.
func Statuses() []issuer.Status {
	statuses := []issuer.Status{}
	for _, remote := range issuersInUse() {
		statuses = append(statuses, remote.Status())
	}
	slices.SortFunc(statuses, func(a, b issuer.Status) int {
		return cmp.Or(cmp.Compare(a.Issuer, b.Issuer), cmp.Compare(a.Source, b.Source))
	})
	return statuses
}
