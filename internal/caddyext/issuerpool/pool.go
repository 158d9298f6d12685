// Package issuerpool shares each issuer's signing keys, and its cached introspection and exchange
// results, among all users of the same settings. The pool belongs to the process, so those survive
// a config reload.
//
// The top-level package acquires a lease for each issuer of an mcp_auth block, and login acquires
// one for its identity provider.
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

// Issuers and clients are pooled separately, so that a change of client credentials does not
// discard the issuer's signing keys.
var (
	// issuers maps issuer.Settings to *issuer.Issuer.
	issuers = caddy.NewUsagePool()

	// clients maps clientKey to *issuer.Client.
	clients = caddy.NewUsagePool()
)

// clientKey identifies a pooled client by its issuer's settings and its own.
type clientKey struct {
	issuer issuer.Settings
	client issuer.ClientSettings
}

// Lease is one reference to a pooled issuer. The issuer stays in the pool until all its leases are
// released.
type Lease struct {
	Issuer *issuer.Issuer

	// Client makes introspection and token exchange requests. It is nil if Acquire got no client
	// settings.
	Client *issuer.Client

	key clientKey
}

// Acquire returns a lease on the issuer with these settings, and creates the issuer if the pool has
// none. caFile is the path of a PEM file with extra CAs to trust, or "". The lease has a Client
// unless client is nil. Acquire fails only if caFile is unusable.
func Acquire(caFile string, settings issuer.Settings, client *issuer.ClientSettings) (*Lease, error) {
	if caFile != "" {
		pem, err := textfile.Read(caFile)
		if err != nil {
			return nil, fmt.Errorf("ca_file must be PEM text: %w", err)
		}
		if pem == "" {
			return nil, fmt.Errorf("ca_file %s is empty", caFile)
		}
		settings.CA = pem
	}

	pooled, err := acquireIssuer(settings)
	if err != nil {
		return nil, fmt.Errorf("ca_file %s %w", caFile, err)
	}

	lease := &Lease{Issuer: pooled, key: clientKey{issuer: settings}}
	if client != nil {
		lease.key.client = *client
		// LoadOrNew fails only if the constructor does.
		pooledClient, _, _ := clients.LoadOrNew(lease.key, func() (caddy.Destructor, error) {
			return issuer.NewClient(lease.Issuer, *client), nil
		})
		lease.Client = pooledClient.(*issuer.Client)
	}
	return lease, nil
}

// acquireIssuer adds a reference to the pooled issuer with these settings, and creates it if there
// is none. A new issuer inherits the keys of one that differs only in its timings, so that changing
// a timing during an outage loses no keys.
func acquireIssuer(settings issuer.Settings) (*issuer.Issuer, error) {
	// List the issuers first, because the pool can't be read from inside the constructor.
	existing := issuersInUse()

	pooled, _, err := issuers.LoadOrNew(settings, func() (caddy.Destructor, error) {
		created, err := issuer.New(settings, observeCalls(settings.URL))
		if err != nil {
			return nil, err
		}
		for _, other := range existing {
			created.InheritKeys(other)
		}
		return created, nil
	})
	if err != nil {
		return nil, err
	}
	return pooled.(*issuer.Issuer), nil
}

// Release ends the lease. Releasing an issuer's last lease removes the issuer and its metrics.
// Requests in progress can still finish.
func (l *Lease) Release() error {
	var clientErr error
	if l.Client != nil {
		_, clientErr = clients.Delete(l.key)
	}
	_, issuerErr := issuers.Delete(l.key.issuer)
	deleteMetricsIfUnused(l.key.issuer.URL)
	return errors.Join(clientErr, issuerErr)
}

// issuersInUse returns every issuer in the pool, in no particular order.
func issuersInUse() []*issuer.Issuer {
	var all []*issuer.Issuer
	issuers.Range(func(_, pooled any) bool {
		all = append(all, pooled.(*issuer.Issuer))
		return true
	})
	return all
}

// Statuses returns the status of every issuer in the pool, sorted by URL and then by the source of
// its keys. The result is never nil, so that the admin API encodes it as a JSON array.
func Statuses() []issuer.Status {
	statuses := []issuer.Status{}
	for _, pooled := range issuersInUse() {
		statuses = append(statuses, pooled.Status())
	}
	slices.SortFunc(statuses, func(a, b issuer.Status) int {
		return cmp.Or(cmp.Compare(a.Issuer, b.Issuer), cmp.Compare(a.Source, b.Source))
	})
	return statuses
}
