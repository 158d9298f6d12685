package login

import (
	"slices"

	"go.uber.org/zap"
)

// start begins a server's work in the background. It destroys nothing that is stored, since Caddy may still reject the config.
func (s *server) start() {
	ctx, logins := s.app.ctx, s.authority().Store
	if s.providerLease != nil {
		s.providerLease.Issuer.Start(ctx.Logger())
	}
	if err := logins.Start(ctx); err != nil {
		s.logger.Error("can't load the secret and the keys from storage; logins get 503 until it is repaired", zap.Error(err))
	}
	go logins.Maintain(ctx, s.logger)
	go logins.SelfTest(ctx, s.logger)

	// During a reload, the running config is still the old one.
	replaced := runningServer(s.issuer)
	go s.warnIfProviderChanged(replaced)
}

// runningServer returns the server of an issuer in the config that runs now, or nil.
func runningServer(issuer string) *server {
	servers := runningServers()
	if i := slices.IndexFunc(servers, func(s *server) bool { return s.issuer == issuer }); i >= 0 {
		return servers[i]
	}
	return nil
}

// warnIfProviderChanged warns if users have signed in at another provider. replaced is the server that a reload replaces, or nil.
func (s *server) warnIfProviderChanged(replaced *server) {
	logins := s.authority().Store
	var previous string
	switch {
	case replaced != nil && replaced.authority().Store.Provider == logins.Provider:
		return
	case replaced != nil && replaced.authority().HasConfirmedUsers():
		previous = replaced.authority().Store.Provider
	default:
		previous, _ = logins.OtherProvider(s.app.ctx) // The self-test reports storage that can't be listed.
	}
	if previous == "" || s.app.ctx.Err() != nil {
		return
	}
	s.logger.Warn("the provider or its subject_claim has changed but the issuer has not, so a subject from the old provider may now be another person; "+
		"check what the MCP server keeps under X-Auth-Subject, or use a new issuer. The old provider's logins can't be used unless you put it back",
		zap.String("old_provider", previous), zap.String("provider", logins.Provider))
}
