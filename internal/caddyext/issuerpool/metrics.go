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
	keysAgeDesc = prometheus.NewDesc("caddy_mcp_auth_keys_age_seconds", "Time since an issuer's keys were last fetched.", []string{"issuer", "source"}, nil)
)

// Collectors returns the issuers' metrics.
func Collectors() []prometheus.Collector {
	return []prometheus.Collector{issuerCalls, keysAgeCollector{}}
}

func observeCalls(issuerURL string) issuer.Observer {
	return func(call string, err error) {
		result := "ok"
		if err != nil {
			result = "error"
		}
		issuerCalls.WithLabelValues(issuerURL, call, result).Inc()
	}
}

func deleteMetricsIfUnused(issuerURL string) {
	if !slices.ContainsFunc(Statuses(), func(s issuer.Status) bool { return s.Issuer == issuerURL }) {
		issuerCalls.DeletePartialMatch(prometheus.Labels{"issuer": issuerURL})
	}
}

type keysAgeCollector struct{}

func (keysAgeCollector) Describe(descs chan<- *prometheus.Desc) { descs <- keysAgeDesc }

func (keysAgeCollector) Collect(metrics chan<- prometheus.Metric) {
	// Blocks that differ only in timing have a key set each, but one series: the oldest.
	ages := map[[2]string]time.Duration{}
	for _, status := range Statuses() {
		if labels := [2]string{status.Issuer, status.Source}; !status.LastFetch.IsZero() {
			ages[labels] = max(ages[labels], time.Since(status.LastFetch))
		}
	}
	for labels, age := range ages {
		metrics <- prometheus.MustNewConstMetric(keysAgeDesc, prometheus.GaugeValue, age.Seconds(), labels[:]...)
	}
}
