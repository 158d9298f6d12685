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

// haproxyConfig is the format of a config that checks a JWT's algorithm, issuer, audience, expiry
// and signature. Its arguments are the address to listen on, the upstream, the issuer, the
// audience, the algorithm and the public key's file.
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

// startHAProxy starts an HAProxy that accepts tokens signed with key, and waits until it responds.
// The process runs until the group ends. HAProxy can't fetch a key set, so it reads the public key
// from a file.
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
	config := fmt.Appendf(nil, haproxyConfig,
		address, b.upstream.Addr(), b.issuer.URL, loadtest.Resource, key.Algorithm, "key.pem")
	files := map[string][]byte{
		"key.pem":     pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}),
		"haproxy.cfg": config,
	}
	for name, content := range files {
		if err := os.WriteFile(filepath.Join(b.tempDir, name), content, 0o600); err != nil {
			return proxy{}, err
		}
	}

	var log bytes.Buffer
	cmd := exec.CommandContext(ctx, "haproxy", "-db", "-f", "haproxy.cfg")
	cmd.Dir = b.tempDir
	cmd.Stderr = &log
	cmd.SysProcAttr = killWithParentAttr()
	if err := cmd.Start(); err != nil {
		return proxy{}, err
	}
	stop := func() {
		_ = cmd.Process.Kill() // The process may have ended already.
		_ = cmd.Wait()
	}

	haproxy := proxy{name: "HAProxy jwt_verify", address: address, pid: cmd.Process.Pid, checksTokens: true}
	const maxPolls, pollInterval = 500, 20 * time.Millisecond
	for range maxPolls {
		if _, err = haproxy.statusFor(toolCall("").encode()); err == nil {
			b.atGroupEnd(stop)
			return haproxy, nil
		}
		time.Sleep(pollInterval)
	}
	stop()
	return proxy{}, fmt.Errorf("HAProxy did not start: %w\n%s", err, &log)
}
