package issuerpool

import (
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
)

var (
	issuerCalls = audit.NewCounter("issuer_calls_total", "Calls to issuers.", "issuer", "call", "result")
	keysAgeDesc = prometheus.NewDesc(
		"caddy_mcp_auth_keys_age_seconds",
		"Time since an issuer's keys were last fetched.",
		[]string{"issuer", "source"},
		nil,
	)
)

// Collectors returns the metrics about issuers, for each config to add to its registry.
func Collectors() []prometheus.Collector {
	return []prometheus.Collector{issuerCalls, keysAgeCollector{}}
}

// observeCalls returns an observer that counts each call to an issuer, by its kind and its result.
func observeCalls(issuerURL string) issuer.Observer {
	return func(call string, err error) {
		result := "ok"
		if err != nil {
			result = "error"
		}
		issuerCalls.WithLabelValues(issuerURL, call, result).Inc()
	}
}

// deleteMetricsIfUnused deletes an issuer's call counters if no issuer in the pool has that URL.
func deleteMetricsIfUnused(issuerURL string) {
	inUse := slices.ContainsFunc(Statuses(), func(status issuer.Status) bool { return status.Issuer == issuerURL })
	if !inUse {
		issuerCalls.DeletePartialMatch(prometheus.Labels{"issuer": issuerURL})
	}
}

// keysAgeCollector reports the age of each issuer's keys, which it computes at each scrape.
type keysAgeCollector struct{}

// Describe implements prometheus.Collector.
func (keysAgeCollector) Describe(descs chan<- *prometheus.Desc) { descs <- keysAgeDesc }

// Collect implements prometheus.Collector. Blocks that differ only in their refresh timings have
// separate key sets with the same labels, so Collect reports the oldest of those.
func (keysAgeCollector) Collect(metrics chan<- prometheus.Metric) {
	type labels struct {
		issuerURL string
		source    string
	}

	oldest := map[labels]time.Duration{}
	for _, status := range Statuses() {
		if status.LastFetch.IsZero() {
			continue
		}
		key := labels{issuerURL: status.Issuer, source: status.Source}
		oldest[key] = max(oldest[key], time.Since(status.LastFetch))
	}

	for key, age := range oldest {
		metrics <- prometheus.MustNewConstMetric(keysAgeDesc, prometheus.GaugeValue, age.Seconds(), key.issuerURL, key.source)
	}
}
