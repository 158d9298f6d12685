package main

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// haproxyConfig takes the address, the upstream, the issuer, the audience, the algorithm and the key's file.
const haproxyConfig = `global
	maxconn 1000
defaults
	mode http
	timeout connect 30s
	timeout client 1h
	timeout server 1h
	http-reuse always
listen mcp
	bind %[1]s
	server upstream %[2]s
	http-request set-var(txn.token) http_auth_bearer
	http-request set-var(txn.now) date()
	http-request deny deny_status 401 unless { var(txn.token),jwt_header_query('$.alg') -m str %[5]s }
	http-request deny deny_status 401 unless { var(txn.token),jwt_payload_query('$.iss') -m str %[3]s }
	http-request deny deny_status 401 unless { var(txn.token),jwt_payload_query('$.aud') -m str %[4]s }
	http-request deny deny_status 401 unless { var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }
	http-request deny deny_status 401 unless { var(txn.token),jwt_verify(%[5]s,%[6]s) -m int 1 }
`

// startHAProxy runs HAProxy with the key in a file, since it can't fetch a key set.
func (b *bench) startHAProxy(ctx context.Context, key *loadtest.Key) (proxy, error) {
	port, err := caddyproc.FreePort()
	if err != nil {
		return proxy{}, err
	}
	der, err := x509.MarshalPKIXPublicKey(key.Public())
	if err != nil {
		return proxy{}, err
	}
	address := fmt.Sprintf("127.0.0.1:%d", port)
	for name, content := range map[string][]byte{
		"key.pem":     pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}),
		"haproxy.cfg": fmt.Appendf(nil, haproxyConfig, address, b.upstream.Addr(), b.issuer.URL, loadtest.Resource, key.Algorithm, "key.pem"),
	} {
		if err := os.WriteFile(filepath.Join(b.tempDir, name), content, 0o600); err != nil {
			return proxy{}, err
		}
	}

	var log bytes.Buffer
	cmd := exec.CommandContext(ctx, "haproxy", "-db", "-f", "haproxy.cfg")
	cmd.Dir, cmd.Stderr, cmd.SysProcAttr = b.tempDir, &log, killWithParentAttr()
	if err := cmd.Start(); err != nil {
		return proxy{}, err
	}
	stop := func() {
		_ = cmd.Process.Kill() // it may have ended already
		_ = cmd.Wait()
	}
	p := proxy{name: "HAProxy jwt_verify", address: address, pid: cmd.Process.Pid, checksTokens: true}
	for range 500 {
		if _, err = p.statusFor(toolCall("").encode()); err == nil {
			b.atGroupEnd(stop)
			return p, nil
		}
		time.Sleep(20 * time.Millisecond)
	}
	stop()
	return proxy{}, fmt.Errorf("HAProxy did not start: %w\n%s", err, &log)
}
