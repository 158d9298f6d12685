package audit

import (
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// Each config has a registry of its own. The counters belong to the process and
// join each in turn, so a reload resets none. Every label's value comes from the
// config or from the plugin, never from a request.
var (
	decisions = NewCounter("decisions_total", "Decisions on requests.", "resource", "outcome", "reason")
	lookups   = NewCounter("token_cache_lookups_total", "Look-ups in the cache of verified tokens.", "resource", "result")
	hidden    = NewCounter("hidden_entries_total", "Entries that the policy took out of lists, or would have.", "resource", "outcome")
)

// NewCounter returns a counter whose name begins with caddy_mcp_auth_.
func NewCounter(name, help string, labels ...string) *prometheus.CounterVec {
	return prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: "caddy", Subsystem: "mcp_auth", Name: name, Help: help}, labels)
}

// Collectors returns the blocks' metrics.
func Collectors() []prometheus.Collector { return []prometheus.Collector{decisions, lookups, hidden} }

// pool drops a resource's series once no block has that resource.
var pool = caddy.NewUsagePool()

// Counters are those of the busy paths, which so need no look-up by label.
type Counters struct {
	Resource                                            string
	CacheHits, CacheMisses, Hidden, WouldHide, admitted prometheus.Counter

	counted sync.Map // each decision that has a series
}

type decision struct {
	outcome Outcome
	reason  string
}

func countersFor(resource string) *Counters {
	m, _ := pool.LoadOrStore(resource, &Counters{
		Resource:    resource,
		admitted:    decisions.WithLabelValues(resource, string(outcomeAllowed), admittedWithToken.Code),
		CacheHits:   lookups.WithLabelValues(resource, "hit"),
		CacheMisses: lookups.WithLabelValues(resource, "miss"),
		Hidden:      hidden.WithLabelValues(resource, "hidden"),
		WouldHide:   hidden.WithLabelValues(resource, string(outcomeReported)),
	})
	return m.(*Counters)
}

func (m *Counters) count(o Outcome, r *refusal.Reason) {
	m.counted.LoadOrStore(decision{o, r.Code}, true)
	decisions.WithLabelValues(m.Resource, string(o), r.Code).Inc()
}

// Close lets go of the counters.
func (m *Counters) Close() error {
	_, err := pool.Delete(m.Resource)
	return err
}

// Destruct implements caddy.Destructor. It names each series, since DeletePartialMatch
// reads those of all resources, and so takes quadratic time over a config.
func (m *Counters) Destruct() error {
	for key := range m.counted.Range {
		counted := key.(decision)
		decisions.DeleteLabelValues(m.Resource, string(counted.outcome), counted.reason)
	}
	decisions.DeleteLabelValues(m.Resource, string(outcomeAllowed), admittedWithToken.Code)
	lookups.DeleteLabelValues(m.Resource, "hit")
	lookups.DeleteLabelValues(m.Resource, "miss")
	hidden.DeleteLabelValues(m.Resource, "hidden")
	hidden.DeleteLabelValues(m.Resource, string(outcomeReported))
	return nil
}
