package audit

import (
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// These counters belong to the process, and are added to each config's own registry, so a reload
// does not reset them. Every label value comes from the config or the plugin and never from a
// request, so callers can't create series.
var (
	decisions = NewCounter("decisions_total",
		"Decisions on requests.", "resource", "outcome", "reason")
	cacheLookups = NewCounter("token_cache_lookups_total",
		"Look-ups in the cache of verified tokens.", "resource", "result")
	hiddenEntries = NewCounter("hidden_entries_total",
		"Entries that the policy took out of lists, or would have.", "resource", "outcome")
)

// NewCounter returns an unregistered counter named caddy_mcp_auth_<name>.
func NewCounter(name, help string, labels ...string) *prometheus.CounterVec {
	opts := prometheus.CounterOpts{Namespace: "caddy", Subsystem: "mcp_auth", Name: name, Help: help}
	return prometheus.NewCounterVec(opts, labels)
}

// Collectors returns the metrics about mcp_auth blocks, for each config to add to its registry.
func Collectors() []prometheus.Collector {
	return []prometheus.Collector{decisions, cacheLookups, hiddenEntries}
}

// countersPool maps each resource to its *Counters. It counts references, so that a resource's
// series are deleted when its last block is unloaded.
var countersPool = caddy.NewUsagePool()

// Counters has the metric series of one resource. The series that most requests increment are
// looked up in advance, which saves a look-up by label for each request.
type Counters struct {
	Resource string

	// CacheHits and CacheMisses count look-ups in the cache of verified tokens.
	CacheHits   prometheus.Counter
	CacheMisses prometheus.Counter

	// Hidden counts the entries that the policy removed from lists. WouldHide counts those that it
	// would have removed without report_only.
	Hidden    prometheus.Counter
	WouldHide prometheus.Counter

	// admitted counts the requests that were admitted with an access token or API key.
	admitted prometheus.Counter

	// usedLabels is the set of decisionLabels for which count has created a series, so that Destruct
	// can delete those series.
	usedLabels sync.Map
}

// decisionLabels identifies one of a resource's series in the decisions counter.
type decisionLabels struct {
	outcome Outcome
	reason  string
}

// acquireCounters returns the Counters that all mcp_auth blocks of a resource share. Each call must
// be matched by a call to Close.
func acquireCounters(resource string) *Counters {
	pooled, _ := countersPool.LoadOrStore(resource, &Counters{
		Resource:    resource,
		admitted:    decisions.WithLabelValues(resource, string(outcomeAllowed), admittedWithToken.Code),
		CacheHits:   cacheLookups.WithLabelValues(resource, "hit"),
		CacheMisses: cacheLookups.WithLabelValues(resource, "miss"),
		Hidden:      hiddenEntries.WithLabelValues(resource, "hidden"),
		WouldHide:   hiddenEntries.WithLabelValues(resource, string(outcomeReported)),
	})
	return pooled.(*Counters)
}

// count increments the resource's decisions counter for this outcome and reason.
func (c *Counters) count(outcome Outcome, reason *refusal.Reason) {
	c.usedLabels.LoadOrStore(decisionLabels{outcome: outcome, reason: reason.Code}, true)
	decisions.WithLabelValues(c.Resource, string(outcome), reason.Code).Inc()
}

// Close releases one mcp_auth block's reference to the counters. Releasing the last one calls
// Destruct.
func (c *Counters) Close() error {
	_, err := countersPool.Delete(c.Resource)
	return err
}

// Destruct implements caddy.Destructor by deleting the resource's series. It deletes each series by
// its exact labels, because DeletePartialMatch scans the series of all resources, which would take
// quadratic time over a whole config.
func (c *Counters) Destruct() error {
	for key := range c.usedLabels.Range {
		labels := key.(decisionLabels)
		decisions.DeleteLabelValues(c.Resource, string(labels.outcome), labels.reason)
	}
	decisions.DeleteLabelValues(c.Resource, string(outcomeAllowed), admittedWithToken.Code)
	cacheLookups.DeleteLabelValues(c.Resource, "hit")
	cacheLookups.DeleteLabelValues(c.Resource, "miss")
	hiddenEntries.DeleteLabelValues(c.Resource, "hidden")
	hiddenEntries.DeleteLabelValues(c.Resource, string(outcomeReported))
	return nil
}
