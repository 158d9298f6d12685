package mcpauth

import (
	"errors"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/issuer"
)

// Each config has a registry of its own. The counters belong to the process and
// join each in turn, so a reload resets none. Every label's value comes from the
// config or from this package, never from a request.
var (
	decisions = newCounter("decisions_total", "Decisions on requests.", "resource", "outcome", "reason")
	lookups   = newCounter("token_cache_lookups_total", "Look-ups in the cache of verified tokens.", "resource", "result")
	hidden    = newCounter("hidden_entries_total", "Entries that the policy took out of lists, or would have.", "resource", "outcome")
	calls     = newCounter("issuer_calls_total", "Calls to issuers.", "issuer", "call", "result")

	keysAge = prometheus.NewDesc("caddy_mcp_auth_keys_age_seconds", "Time since an issuer's keys were last fetched.", []string{"issuer", "source"}, nil)
)

func newCounter(name, help string, labels ...string) *prometheus.CounterVec {
	return prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: "caddy", Subsystem: "mcp_auth", Name: name, Help: help}, labels)
}

func registerMetrics(registry *prometheus.Registry) error {
	var errs []error
	for _, collector := range []prometheus.Collector{decisions, lookups, hidden, calls, keysAgeCollector{}} {
		errs = append(errs, registry.Register(collector))
	}
	return errors.Join(errs...)
}

// metricsPool drops a resource's series once no handler has that resource.
var metricsPool = caddy.NewUsagePool()

// resourceMetrics holds the counters of the busy paths, which so need no look-up by label.
type resourceMetrics struct {
	resource                                            string
	admitted, cacheHits, cacheMisses, hidden, wouldHide prometheus.Counter
}

func metricsFor(resource string) *resourceMetrics {
	m, _ := metricsPool.LoadOrStore(resource, &resourceMetrics{
		resource:    resource,
		admitted:    decisions.WithLabelValues(resource, string(allowed), admittedWithToken.code),
		cacheHits:   lookups.WithLabelValues(resource, "hit"),
		cacheMisses: lookups.WithLabelValues(resource, "miss"),
		hidden:      hidden.WithLabelValues(resource, "hidden"),
		wouldHide:   hidden.WithLabelValues(resource, string(reported)),
	})
	return m.(*resourceMetrics)
}

func (m *resourceMetrics) count(o outcome, r *reason) {
	decisions.WithLabelValues(m.resource, string(o), r.code).Inc()
}

func (m *resourceMetrics) cleanup() error {
	_, err := metricsPool.Delete(m.resource)
	return err
}

// Destruct implements caddy.Destructor.
func (m *resourceMetrics) Destruct() error {
	for _, counter := range []*prometheus.CounterVec{decisions, lookups, hidden} {
		counter.DeletePartialMatch(prometheus.Labels{"resource": m.resource})
	}
	return nil
}

func observeCalls(issuerURL string) issuer.Observer {
	return func(call string, err error) {
		result := "ok"
		if err != nil {
			result = "error"
		}
		calls.WithLabelValues(issuerURL, call, result).Inc()
	}
}

func forgetUnusedIssuer(issuerURL string) {
	if !slices.ContainsFunc(issuerStatuses(), func(s issuer.Status) bool { return s.Issuer == issuerURL }) {
		calls.DeletePartialMatch(prometheus.Labels{"issuer": issuerURL})
	}
}

type keysAgeCollector struct{}

func (keysAgeCollector) Describe(descs chan<- *prometheus.Desc) { descs <- keysAge }

func (keysAgeCollector) Collect(metrics chan<- prometheus.Metric) {
	// Blocks that differ only in timing have a key set each, but one series: the oldest.
	ages := map[[2]string]time.Duration{}
	for _, status := range issuerStatuses() {
		if labels := [2]string{status.Issuer, status.Source}; !status.LastFetch.IsZero() {
			ages[labels] = max(ages[labels], time.Since(status.LastFetch))
		}
	}
	for labels, age := range ages {
		metrics <- prometheus.MustNewConstMetric(keysAge, prometheus.GaugeValue, age.Seconds(), labels[:]...)
	}
}
