package main

import (
	"context"
	"fmt"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// measureLoginTokens compares calls with a token of mcp_login, in the same Caddy, to calls with an outside issuer's.
func (b *bench) measureLoginTokens(ctx context.Context) error {
	var all []*benchCase
	for _, name := range []string{"outside issuer", "outside issuer again (shows the noise)"} {
		p, err := b.startCaddy(name, b.authBlock(loadtest.Resource))
		if err != nil {
			return err
		}
		c, err := b.newProxyCase(p, "ES256", "ES256", toolCall(b.signToken("ES256")).encode())
		if err != nil {
			return err
		}
		all = append(all, c)
	}
	for _, variant := range [][2]string{{"mcp_login", ""}, {"mcp_login with upstream_token provider", "upstream_token provider"}} {
		p, token, err := b.startLoginProxy(ctx, variant[0], variant[1])
		if err != nil {
			return fmt.Errorf("%s: %w", variant[0], err)
		}
		c, err := b.newProxyCase(p, "ES256", "ES256", toolCall(token).encode())
		if err != nil {
			return err
		}
		all = append(all, c)
	}
	if err := b.runRounds(ctx, b.turnLength, all...); err != nil {
		return err
	}
	printProxies(all...)
	for _, c := range all[2:] {
		b.recordTarget(c.name+": throughput over an outside issuer's", c.ratioTo(all[0], rateOf), atLeast(0.98))
	}
	return nil
}

// startLoginProxy runs a Caddy with mcp_login, and returns a user's token. It vets the proxy itself, as vet's tokens are another issuer's.
func (b *bench) startLoginProxy(ctx context.Context, name, option string) (p proxy, token string, err error) {
	port, err := caddyproc.FreePort()
	if err != nil {
		return p, "", err
	}
	caddy := &loadtest.Caddy{Port: port}
	issuer := "http://" + caddy.Address()
	provider, err := mockidp.Start(mockidp.Config{RedirectURIs: []string{issuer + "/oauth/callback"}}, b.tempDir)
	if err != nil {
		return p, "", err
	}
	b.atGroupEnd(provider.Close)
	site := fmt.Sprintf("mcp_login {\nissuer %[1]s\n%[2]s\nallow anyone\n}\nmcp_auth {\nresource %[3]s\nissuer %[1]s\nscopes mcp:use\n%[4]s\n}\nreverse_proxy %[5]s",
		issuer, provider.Block(""), loadtest.Resource, option, b.upstream.Addr())
	if caddy.Process, err = caddyproc.Start(b.tempDir, loadtest.Caddyfile(port, site)); err != nil {
		return p, "", err
	}
	b.atGroupEnd(caddy.Kill)
	p = proxy{name: name, address: caddy.Address(), pid: caddy.PID(), caddy: caddy}

	client := loginclient.New(issuer, loadtest.Resource, nil)
	var good, ended *loginclient.Reply
	for _, tokens := range []**loginclient.Reply{&good, &ended} {
		if *tokens, err = client.Login(ctx, loginclient.NewBrowser("user-000000", nil)); err != nil {
			return p, "", err
		}
	}
	if _, err := client.Revoke(ctx, ended.RefreshToken, nil); err != nil {
		return p, "", err
	}
	const signatureSize = 86
	forged := good.AccessToken[:len(good.AccessToken)-signatureSize] + ended.AccessToken[len(ended.AccessToken)-signatureSize:]
	for what, bad := range map[string]string{"an ended login's token": ended.AccessToken, "a forged token": forged, "another issuer": b.signToken("ES256"), "no token": ""} {
		if status, err := p.statusFor(toolCall(bad).encode()); err != nil {
			return p, "", fmt.Errorf("%s: %w", what, err)
		} else if status != 401 {
			return p, "", fmt.Errorf("it answered %s with %d, not 401", what, status)
		}
	}
	fmt.Printf("%s: its token has %d bytes, and the outside issuer's %d.\n", name, len(good.AccessToken), len(b.signToken("ES256")))
	return p, good.AccessToken, nil
}
