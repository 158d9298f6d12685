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
	decisions     = NewCounter("decisions_total", "Decisions on requests.", "resource", "outcome", "reason")
	cacheLookups  = NewCounter("token_cache_lookups_total", "Look-ups in the cache of verified tokens.", "resource", "result")
	hiddenEntries = NewCounter("hidden_entries_total", "Entries that the policy took out of lists, or would have.", "resource", "outcome")
)

// NewCounter returns a counter whose name begins with caddy_mcp_auth_.
func NewCounter(name, help string, labels ...string) *prometheus.CounterVec {
	return prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: "caddy", Subsystem: "mcp_auth", Name: name, Help: help}, labels)
}

// Collectors returns the blocks' metrics.
func Collectors() []prometheus.Collector {
	return []prometheus.Collector{decisions, cacheLookups, hiddenEntries}
}

// countersPool drops a resource's series once no block has that resource.
var countersPool = caddy.NewUsagePool()

// Counters are those of the busy paths, which so need no look-up by label.
type Counters struct {
	Resource                                            string
	CacheHits, CacheMisses, Hidden, WouldHide, admitted prometheus.Counter

	usedLabels sync.Map // each decision that has a series
}

type decisionLabels struct {
	outcome Outcome
	reason  string
}

func acquireCounters(resource string) *Counters {
	m, _ := countersPool.LoadOrStore(resource, &Counters{
		Resource:    resource,
		admitted:    decisions.WithLabelValues(resource, string(outcomeAllowed), admittedWithToken.Code),
		CacheHits:   cacheLookups.WithLabelValues(resource, "hit"),
		CacheMisses: cacheLookups.WithLabelValues(resource, "miss"),
		Hidden:      hiddenEntries.WithLabelValues(resource, "hidden"),
		WouldHide:   hiddenEntries.WithLabelValues(resource, string(outcomeReported)),
	})
	return m.(*Counters)
}

func (c *Counters) count(o Outcome, r *refusal.Reason) {
	c.usedLabels.LoadOrStore(decisionLabels{o, r.Code}, true)
	decisions.WithLabelValues(c.Resource, string(o), r.Code).Inc()
}

// Close lets go of the counters.
func (c *Counters) Close() error {
	_, err := countersPool.Delete(c.Resource)
	return err
}

// Destruct implements caddy.Destructor. It names each series, since DeletePartialMatch
// reads those of all resources, and so takes quadratic time over a config.
func (c *Counters) Destruct() error {
	for key := range c.usedLabels.Range {
		counted := key.(decisionLabels)
		decisions.DeleteLabelValues(c.Resource, string(counted.outcome), counted.reason)
	}
	decisions.DeleteLabelValues(c.Resource, string(outcomeAllowed), admittedWithToken.Code)
	cacheLookups.DeleteLabelValues(c.Resource, "hit")
	cacheLookups.DeleteLabelValues(c.Resource, "miss")
	hiddenEntries.DeleteLabelValues(c.Resource, "hidden")
	hiddenEntries.DeleteLabelValues(c.Resource, string(outcomeReported))
	return nil
}
