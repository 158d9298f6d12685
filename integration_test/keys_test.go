package integration

import (
	"context"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/golang-jwt/jwt/v5"
)

const oauthDiscovery = "/.well-known/oauth-authorization-server"

func rotate(t *testing.T, i *testIssuer) {
	t.Helper()
	if err := i.Rotate(); err != nil {
		t.Fatal(err)
	}
}

// concurrently calls do with 0 to n-1, from so many goroutines.
func concurrently(n, goroutines int, do func(i int)) {
	var next atomic.Int64
	var running sync.WaitGroup
	for range goroutines {
		running.Go(func() {
			for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
				do(int(i))
			}
		})
	}
	running.Wait()
}

func TestRotationSurvivesJunkKeyIDs(t *testing.T) {
	t.Parallel()
	const cooldown = 200 * time.Millisecond
	began := time.Now()
	b := newBed(t).start(site("jwks_cooldown "+cooldown.String(), ""))
	payload := b64([]byte(toJSON(b.claims(nil))))
	good := b.token(nil)
	concurrently(10_000, 400, func(i int) {
		junk := b64(fmt.Appendf(nil, `{"alg":"RS256","kid":"junk-%d"}`, i)) + "." + payload + ".c2ln"
		equal(t, "a junk token", b.do(request{token: junk}).status, 401)
		if i%2500 == 1250 {
			rotate(t, b.issuer)
			equal(t, "a new key's first token", b.do(request{token: b.token(nil)}).status, 200)
			equal(t, "an older token", b.do(request{token: good}).status, 200)
		}
	})
	if fetches, most := b.issuer.count("/jwks"), int(time.Since(began)/cooldown)+1; fetches > most {
		t.Errorf("%d fetches in %d cooldowns", fetches, most)
	}
	equal(t, "discoveries", b.issuer.count(oauthDiscovery), 1)
	if lines := len(b.logLines(`"reason":"unknown_key"`)); lines == 0 || lines > 11+int(time.Since(began)/(10*time.Second)) {
		t.Errorf("the flood made %d lines in the log", lines)
	}
}

func TestGoodTokensDoNotWaitForAFetch(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(site("jwks_cooldown 10ms", ""))
	b.want(t, 200, request{token: b.token(nil)})
	fetching, release := make(chan struct{}, 1), make(chan struct{})
	b.issuer.handle("/jwks", func(w http.ResponseWriter, r *http.Request) {
		fetching <- struct{}{}
		<-release
		b.issuer.Issuer.ServeHTTP(w, r)
	})
	junk := make(chan int)
	go func() { junk <- b.do(request{token: newSigner("ES256", "junk").sign(nil, b.claims(nil))}).status }()
	<-fetching
	b.want(t, 200, request{token: b.token(jwt.MapClaims{"jti": "never seen"})})
	close(release)
	// Had the good token waited, the fetch would have timed out, and this would be a 503.
	equal(t, "the junk token", <-junk, 401)
}

func TestRemovedKeyStopsWorkingAtTheNextRefresh(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(site("jwks_refresh 50ms", ""))
	cached, unseen := b.token(nil), b.token(jwt.MapClaims{"jti": "2"})
	b.want(t, 200, request{token: cached})
	rotate(t, b.issuer)
	b.issuer.Retire()
	// The second fetch from here begins only once the first one's keys are in use.
	fetches := b.issuer.count("/jwks")
	eventually(t, "two refreshes", func() bool { return b.issuer.count("/jwks") >= fetches+2 })
	b.want(t, 401, request{token: cached})
	b.want(t, 401, request{token: unseen})
	b.want(t, 200, request{token: b.token(nil)})
}

func TestABrokenIssuerCostsNothingElse(t *testing.T) {
	t.Parallel()
	for fault, tc := range map[string]struct {
		handler http.HandlerFunc
		cause   string
	}{
		"hangs":        {func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, "Timeout"},
		"answers 500":  {answer(500, "text/plain", ""), "answered 500"},
		"answers HTML": {answer(200, "text/html", "\n<!doctype html>"), "HTML"},
		"has no keys":  {answerJSON(`{"keys":[]}`), "no usable key"},
		"loops":        {func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, r.URL.Path, http.StatusFound) }, "redirects"},
		"sends 100 MB": {func(w http.ResponseWriter, _ *http.Request) {
			for range 100 {
				if _, err := io.WriteString(w, strings.Repeat(" ", 1<<20)); err != nil {
					return
				}
			}
		}, "larger than 1 MiB"},
	} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			b, healthy := newBed(t), newIssuer(t)
			config := site("jwks_url $ISSUER/jwks\njwks_refresh 50ms", "issuer "+healthy.url+" {\njwks_cooldown 10ms\n}")
			b.start(config).want(t, 200, request{token: b.token(nil)})
			b.issuer.handle("*", tc.handler)

			// A Caddy that starts now has no keys, but serves the other issuer.
			late := b.sibling(t.TempDir()).start(config)
			late.want(t, 200, request{token: healthy.token(b.resource, nil)})
			b.reload(config)
			rotate(t, healthy)
			b.want(t, 200, request{token: healthy.token(b.resource, nil)})

			b.wantLog("could not load keys", tc.cause, `"serving_earlier_keys":true`)
			b.want(t, 200, request{token: b.token(jwt.MapClaims{"jti": "never seen"})})
			contains(t, "the admin API", must(b.caddy.Get("/mcp_auth/issuers")), `"state":"stale"`, tc.cause)
			late.wantLog("could not load keys", `"serving_earlier_keys":false`)
			late.want(t, 503, request{token: b.token(nil)})
			late.want(t, 401, request{token: b.token(jwt.MapClaims{"exp": 1})})

			b.issuer.handle("*", nil)
			late.wantLog("loaded keys", `"issuer":"`+b.issuer.url+`"`)
			late.want(t, 200, request{token: b.token(nil)})
		})
	}
}

func TestKeysServeOnlyUntilMaxStale(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(site("jwks_refresh 20ms\njwks_max_stale 200ms", ""))
	cached := request{token: b.token(nil)}
	b.want(t, 200, cached)
	b.issuer.handle("*", answer(500, "text/plain", ""))
	eventually(t, "a 503", func() bool { return b.do(cached).status == 503 })
	contains(t, "the admin API", must(b.caddy.Get("/mcp_auth/issuers")), `"state":"unavailable"`)
	b.issuer.handle("*", nil)
	eventually(t, "a 200", func() bool { return b.do(cached).status == 200 })
}

func TestIssuerBehindTheSameCaddy(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	key, front := newSigner("ES256", "k"), "http://127.0.0.1:"+freePort(t)
	b.issuer.handle("/tenant/.well-known/openid-configuration", answerJSON(toJSON(map[string]string{"issuer": front + "/tenant/", "jwks_uri": front + "/keys"})))
	b.issuer.handle("/keys", answerJSON(keySet(key.jwk)))
	b.start(strings.Replace(site("", ""), "$ISSUER", front+"/tenant/", 1) + "\n" + front + " {\nreverse_proxy $ISSUER\n}")
	b.want(t, 200, request{token: key.sign(nil, b.claims(jwt.MapClaims{"iss": front + "/tenant/"}))})
	contains(t, "metadata", b.do(request{method: "GET", path: wellKnown}).body, `["`+front+`/tenant/"]`)
	for _, place := range []string{oauthDiscovery + "/tenant", "/.well-known/openid-configuration/tenant"} {
		equal(t, "tried "+place+" first", b.issuer.count(place) > 0, true)
	}
}

func TestDiscoveryMustNameTheIssuer(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.start(strings.Replace(site("jwks_cooldown 10ms", ""), "$ISSUER", "$ISSUER/", 1))
	b.want(t, 503, request{token: b.token(jwt.MapClaims{"iss": b.issuer.url + "/"})})
	b.wantLog("could not load keys", "by a final slash")

	const named = "https://sts.example.com/tenant/"
	config := strings.Replace(site("jwks_cooldown 10ms\ndiscovery_url $ISSUER/elsewhere", ""), "$ISSUER", named, 1)
	token := request{token: b.token(jwt.MapClaims{"iss": named})}
	b.issuer.handle("/elsewhere", answerJSON(b.expand(`{"issuer":"https://other.example.com","jwks_uri":"$ISSUER/jwks"}`)))
	b.reload(config)
	b.want(t, 503, token)
	b.wantLog("could not load keys", "must match exactly")
	b.issuer.handle("/elsewhere", answerJSON(b.expand(`{"issuer":"`+named+`","jwks_uri":"`+strings.Replace(b.issuer.url, "127.0.0.1", "localhost", 1)+`/jwks"}`)))
	eventually(t, "the refusal of http", func() bool {
		return b.do(token).status == 503 && strings.Contains(must(b.caddy.Get("/mcp_auth/issuers")), "is http, but the issuer is https")
	})
	equal(t, "fetches of keys", b.issuer.count("/jwks"), 0)

	// Plain http is accepted on the origin that the operator wrote.
	b.issuer.handle("/elsewhere", answerJSON(b.expand(`{"issuer":"`+named+`","jwks_uri":"$ISSUER/jwks"}`)))
	b.reload(strings.Replace(config, "/elsewhere", "/elsewhere?again", 1))
	b.want(t, 200, token)
}

// savedForms are the ways in which editors and shells save one text.
func savedForms(text string) map[string]string {
	inUTF16 := func(text string, bigEndian bool) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			if bigEndian {
				unit = unit>>8 | unit<<8
			}
			data = append(data, byte(unit), byte(unit>>8))
		}
		return string(data)
	}
	windows := strings.ReplaceAll(text+"\n", "\n", "\r\n")
	return map[string]string{
		"clean": text, "final newlines": text + "\n\n", "CRLF": windows, "byte-order mark": "\uFEFF" + windows,
		"UTF-16LE": inUTF16("\uFEFF"+windows, false), "UTF-16BE": inUTF16("\uFEFF"+text, true), "UTF-16 without a mark": inUTF16(text, false),
	}
}

func TestPrivateCA(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	secure := httptest.NewUnstartedServer(b.issuer)
	secure.Config.ErrorLog = quietLog
	secure.StartTLS()
	t.Cleanup(secure.Close)
	certificate := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}))
	keysAt := func(path string) string { return "jwks_cooldown 10ms\njwks_url " + secure.URL + path + "\n" }

	b.start(site(keysAt("/jwks"), "")).want(t, 503, request{token: b.token(nil)})
	b.wantLog("could not load keys", "certificate")
	for form, content := range savedForms(certificate) {
		t.Run(form, func(t *testing.T) {
			b.reload(site(keysAt("/jwks?"+b64([]byte(form)))+"ca_file "+b.file("ca.pem", content), ""))
			b.want(t, 200, request{token: b.token(nil)})
			b.want(t, 401, request{token: b.token(jwt.MapClaims{"iss": secure.URL})})
		})
	}

	b.issuer.handle("/moved", func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, b.issuer.url+"/jwks", http.StatusFound)
	})
	b.reload(site(keysAt("/moved")+"ca_file "+b.file("ca.pem", certificate), ""))
	b.want(t, 503, request{token: b.token(nil)})
	b.wantLog("could not load keys", "from https to http")
}

func TestKeysFromAFile(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(":$PORT")
	var previous string
	for form := range savedForms("") {
		t.Run(form, func(t *testing.T) {
			key := newSigner("ES256", "clé "+form)
			text := string(must(json.MarshalIndent(json.RawMessage(keySet(key.jwk)), "", "  ")))
			// Under this cooldown, only the reload can make it read the file.
			b.reload(site("jwks_cooldown 10m\njwks_file "+b.file("keys.json", savedForms(text)[form]), ""))
			token := key.sign(nil, b.claims(nil))
			eventually(t, "the new key", func() bool { return b.do(request{token: token}).status == 200 })
			if previous != "" {
				b.want(t, 503, request{token: previous})
				b.wantLog("lower jwks_cooldown")
			}
			previous = token
		})
	}
	b.reload(site("jwks_cooldown 10ms\njwks_file "+b.home+"/keys.json", ""))
	b.file("keys.json", "{")
	b.want(t, 503, request{token: b.token(nil)})
	b.want(t, 200, request{token: previous})
	equal(t, "calls to the issuer", b.issuer.count("*"), 0)
}

func TestOddMembersOfADiscoveryDocumentDoNoHarm(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.issuer.handle(oauthDiscovery, answerJSON(b.expand("\uFEFF"+`{"issuer":"$ISSUER","jwks_uri":"$ISSUER/jwks","Issuer":"other",
		"grant_types_supported":"authorization_code","registration_endpoint":false,"x":1,"x":1,"op_name":"caf`+"\xe9"+`"}`)))
	b.start(site("", "")).want(t, 200, request{token: b.token(nil)})
}

func TestAQueryOfAnIssuersURLIsNeverShown(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.env = []string{"KEY=an-api-key"}
	b.start(site("jwks_refresh 20ms\njwks_url $ISSUER/jwks?key={env.KEY}\nintrospection $ISSUER/absent?key={env.KEY}",
		"issuer https://a.example {\ndiscovery_url http://127.0.0.1:"+freePort(t)+"/?key={env.KEY}\n}"))
	b.want(t, 200, request{token: b.token(nil)})
	b.want(t, 503, request{token: "opaque"})
	b.issuer.handle("/jwks", answerJSON("{}"))
	b.wantLog("could not load keys", `no \"keys\" array`)
	b.wantLog("could not load keys", "connection refused")
	lacks(t, "what the operator sees", b.caddy.Log()+must(b.caddy.Get("/metrics"))+must(b.caddy.Get("/mcp_auth/issuers")), "an-api-key")
}

func TestAClientThatLeavesIsNoOutage(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.globals = "debug"
	b.start(site("jwks_cooldown 20s", "")).want(t, 200, request{token: b.token(nil)})
	ctx, hangUp := context.WithCancel(t.Context())
	junk := b.newRequest(request{method: "GET", token: newSigner("ES256", "junk").sign(nil, b.claims(nil))})
	go send(b.client, junk.WithContext(ctx))
	eventually(t, "the request to wait", func() bool { return strings.Contains(must(b.caddy.Get("/debug/pprof/goroutine?debug=1")), "awaitKey") })
	hangUp()
	b.wantLog(`"level":"debug"`, `"reason":"client_gone"`)
	lacks(t, "the log", b.caddy.Log(), "keys_unavailable")
}

func TestRiskySettingsEarnAWarning(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	// Validating calls no issuer.
	validate := func(issuerOptions string) string {
		return b.command("", "validate", "--config", b.file("Caddyfile", b.config(site(issuerOptions, "")))).stderr
	}
	lacks(t, "an issuer on loopback", validate(""), "plain http", "jwks_cooldown")
	contains(t, "keys over http", validate("jwks_url http://keys.example.com/jwks"), "plain http", "http://keys.example.com/jwks")
	contains(t, "a long cooldown", validate("jwks_cooldown 1h"), "jwks_cooldown is longer than jwks_refresh")
}
