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

const IssuerMetadataPath = "/.well-known/oauth-authorization-server"

func rotate(t *testing.T, i *Issuer) {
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
	b := New(t).Start(Site("jwks_cooldown "+cooldown.String(), ""))
	payload := Base64URL([]byte(ToJSON(b.Claims(nil))))
	good := b.Token(nil)
	concurrently(10_000, 400, func(i int) {
		junk := Base64URL(fmt.Appendf(nil, `{"alg":"RS256","kid":"junk-%d"}`, i)) + "." + payload + ".c2ln"
		Equal(t, "a junk token", b.Do(Request{Token: junk}).Status, 401)
		if i%2500 == 1250 {
			rotate(t, b.Issuer)
			Equal(t, "a new key's first token", b.Do(Request{Token: b.Token(nil)}).Status, 200)
			Equal(t, "an older token", b.Do(Request{Token: good}).Status, 200)
		}
	})
	if fetches, most := b.Issuer.RequestCount("/jwks"), int(time.Since(began)/cooldown)+1; fetches > most {
		t.Errorf("%d fetches in %d cooldowns", fetches, most)
	}
	Equal(t, "discoveries", b.Issuer.RequestCount(IssuerMetadataPath), 1)
	if lines := len(b.LogLines(`"reason":"unknown_key"`)); lines == 0 || lines > 11+int(time.Since(began)/(10*time.Second)) {
		t.Errorf("the flood made %d lines in the log", lines)
	}
}

func TestGoodTokensDoNotWaitForAFetch(t *testing.T) {
	t.Parallel()
	b := New(t).Start(Site("jwks_cooldown 10ms", ""))
	b.Want(t, 200, Request{Token: b.Token(nil)})
	fetching, release := make(chan struct{}, 1), make(chan struct{})
	b.Issuer.Handle("/jwks", func(w http.ResponseWriter, r *http.Request) {
		fetching <- struct{}{}
		<-release
		b.Issuer.Issuer.ServeHTTP(w, r)
	})
	junk := make(chan int)
	go func() { junk <- b.Do(Request{Token: NewSigner("ES256", "junk").Sign(nil, b.Claims(nil))}).Status }()
	<-fetching
	b.Want(t, 200, Request{Token: b.Token(jwt.MapClaims{"jti": "never seen"})})
	close(release)
	// Had the good token waited, the fetch would have timed out, and this would be a 503.
	Equal(t, "the junk token", <-junk, 401)
}

func TestRemovedKeyStopsWorkingAtTheNextRefresh(t *testing.T) {
	t.Parallel()
	b := New(t).Start(Site("jwks_refresh 50ms", ""))
	cached, unseen := b.Token(nil), b.Token(jwt.MapClaims{"jti": "2"})
	b.Want(t, 200, Request{Token: cached})
	rotate(t, b.Issuer)
	b.Issuer.Retire()
	// The second fetch from here begins only once the first one's keys are in use.
	fetches := b.Issuer.RequestCount("/jwks")
	Eventually(t, "two refreshes", func() bool { return b.Issuer.RequestCount("/jwks") >= fetches+2 })
	b.Want(t, 401, Request{Token: cached})
	b.Want(t, 401, Request{Token: unseen})
	b.Want(t, 200, Request{Token: b.Token(nil)})
}

func TestABrokenIssuerCostsNothingElse(t *testing.T) {
	t.Parallel()
	for fault, tc := range map[string]struct {
		handler http.HandlerFunc
		cause   string
	}{
		"hangs":        {func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, "Timeout"},
		"answers 500":  {Respond(500, "text/plain", ""), "answered 500"},
		"answers HTML": {Respond(200, "text/html", "\n<!doctype html>"), "HTML"},
		"has no keys":  {RespondJSON(`{"keys":[]}`), "no usable key"},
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
			b, healthy := New(t), NewIssuer(t)
			config := Site("jwks_url $ISSUER/jwks\njwks_refresh 50ms", "issuer "+healthy.URL+" {\njwks_cooldown 10ms\n}")
			b.Start(config).Want(t, 200, Request{Token: b.Token(nil)})
			b.Issuer.Handle("*", tc.handler)

			// A Caddy that starts now has no keys, but serves the other issuer.
			late := b.NewInstance(t.TempDir()).Start(config)
			late.Want(t, 200, Request{Token: healthy.Token(b.Resource, nil)})
			b.Reload(config)
			rotate(t, healthy)
			b.Want(t, 200, Request{Token: healthy.Token(b.Resource, nil)})

			b.WantLog("could not load keys", tc.cause, `"serving_earlier_keys":true`)
			b.Want(t, 200, Request{Token: b.Token(jwt.MapClaims{"jti": "never seen"})})
			Contains(t, "the admin API", Must(b.Caddy.Get("/mcp_auth/issuers")), `"state":"stale"`, tc.cause)
			late.WantLog("could not load keys", `"serving_earlier_keys":false`)
			late.Want(t, 503, Request{Token: b.Token(nil)})
			late.Want(t, 401, Request{Token: b.Token(jwt.MapClaims{"exp": 1})})

			b.Issuer.Handle("*", nil)
			late.WantLog("loaded keys", `"issuer":"`+b.Issuer.URL+`"`)
			late.Want(t, 200, Request{Token: b.Token(nil)})
		})
	}
}

func TestKeysServeOnlyUntilMaxStale(t *testing.T) {
	t.Parallel()
	b := New(t).Start(Site("jwks_refresh 20ms\njwks_max_stale 200ms", ""))
	cached := Request{Token: b.Token(nil)}
	b.Want(t, 200, cached)
	b.Issuer.Handle("*", Respond(500, "text/plain", ""))
	Eventually(t, "a 503", func() bool { return b.Do(cached).Status == 503 })
	Contains(t, "the admin API", Must(b.Caddy.Get("/mcp_auth/issuers")), `"state":"unavailable"`)
	b.Issuer.Handle("*", nil)
	Eventually(t, "a 200", func() bool { return b.Do(cached).Status == 200 })
}

func TestIssuerBehindTheSameCaddy(t *testing.T) {
	t.Parallel()
	b := New(t)
	key, front := NewSigner("ES256", "k"), "http://127.0.0.1:"+FreePort(t)
	b.Issuer.Handle("/tenant/.well-known/openid-configuration", RespondJSON(ToJSON(map[string]string{"issuer": front + "/tenant/", "jwks_uri": front + "/keys"})))
	b.Issuer.Handle("/keys", RespondJSON(KeySet(key.JWK)))
	b.Start(strings.Replace(Site("", ""), "$ISSUER", front+"/tenant/", 1) + "\n" + front + " {\nreverse_proxy $ISSUER\n}")
	b.Want(t, 200, Request{Token: key.Sign(nil, b.Claims(jwt.MapClaims{"iss": front + "/tenant/"}))})
	Contains(t, "metadata", b.Do(Request{Method: "GET", Path: ResourceMetadataPath}).Body, `["`+front+`/tenant/"]`)
	for _, place := range []string{IssuerMetadataPath + "/tenant", "/.well-known/openid-configuration/tenant"} {
		Equal(t, "tried "+place+" first", b.Issuer.RequestCount(place) > 0, true)
	}
}

func TestDiscoveryMustNameTheIssuer(t *testing.T) {
	t.Parallel()
	b := New(t)
	b.Start(strings.Replace(Site("jwks_cooldown 10ms", ""), "$ISSUER", "$ISSUER/", 1))
	b.Want(t, 503, Request{Token: b.Token(jwt.MapClaims{"iss": b.Issuer.URL + "/"})})
	b.WantLog("could not load keys", "by a final slash")

	const named = "https://sts.example.com/tenant/"
	config := strings.Replace(Site("jwks_cooldown 10ms\ndiscovery_url $ISSUER/elsewhere", ""), "$ISSUER", named, 1)
	token := Request{Token: b.Token(jwt.MapClaims{"iss": named})}
	b.Issuer.Handle("/elsewhere", RespondJSON(b.Expand(`{"issuer":"https://other.example.com","jwks_uri":"$ISSUER/jwks"}`)))
	b.Reload(config)
	b.Want(t, 503, token)
	b.WantLog("could not load keys", "must match exactly")
	b.Issuer.Handle("/elsewhere", RespondJSON(b.Expand(`{"issuer":"`+named+`","jwks_uri":"`+strings.Replace(b.Issuer.URL, "127.0.0.1", "localhost", 1)+`/jwks"}`)))
	Eventually(t, "the refusal of http", func() bool {
		return b.Do(token).Status == 503 && strings.Contains(Must(b.Caddy.Get("/mcp_auth/issuers")), "is http, but the issuer is https")
	})
	Equal(t, "fetches of keys", b.Issuer.RequestCount("/jwks"), 0)

	// Plain http is accepted on the origin that the operator wrote.
	b.Issuer.Handle("/elsewhere", RespondJSON(b.Expand(`{"issuer":"`+named+`","jwks_uri":"$ISSUER/jwks"}`)))
	b.Reload(strings.Replace(config, "/elsewhere", "/elsewhere?again", 1))
	b.Want(t, 200, token)
}

// FileEncodings are the ways in which editors and shells save one text.
func FileEncodings(text string) map[string]string {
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
	b := New(t)
	secure := httptest.NewUnstartedServer(b.Issuer)
	secure.Config.ErrorLog = QuietLog
	secure.StartTLS()
	t.Cleanup(secure.Close)
	certificate := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}))
	keysAt := func(path string) string { return "jwks_cooldown 10ms\njwks_url " + secure.URL + path + "\n" }

	b.Start(Site(keysAt("/jwks"), "")).Want(t, 503, Request{Token: b.Token(nil)})
	b.WantLog("could not load keys", "certificate")
	for form, content := range FileEncodings(certificate) {
		t.Run(form, func(t *testing.T) {
			b.Reload(Site(keysAt("/jwks?"+Base64URL([]byte(form)))+"ca_file "+b.WriteFile("ca.pem", content), ""))
			b.Want(t, 200, Request{Token: b.Token(nil)})
			b.Want(t, 401, Request{Token: b.Token(jwt.MapClaims{"iss": secure.URL})})
		})
	}

	b.Issuer.Handle("/moved", func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, b.Issuer.URL+"/jwks", http.StatusFound)
	})
	b.Reload(Site(keysAt("/moved")+"ca_file "+b.WriteFile("ca.pem", certificate), ""))
	b.Want(t, 503, Request{Token: b.Token(nil)})
	b.WantLog("could not load keys", "from https to http")
}

func TestKeysFromAFile(t *testing.T) {
	t.Parallel()
	b := New(t).Start(":$PORT")
	var previous string
	for form := range FileEncodings("") {
		t.Run(form, func(t *testing.T) {
			key := NewSigner("ES256", "clé "+form)
			text := string(Must(json.MarshalIndent(json.RawMessage(KeySet(key.JWK)), "", "  ")))
			// Under this cooldown, only the reload can make it read the file.
			b.Reload(Site("jwks_cooldown 10m\njwks_file "+b.WriteFile("keys.json", FileEncodings(text)[form]), ""))
			token := key.Sign(nil, b.Claims(nil))
			Eventually(t, "the new key", func() bool { return b.Do(Request{Token: token}).Status == 200 })
			if previous != "" {
				b.Want(t, 503, Request{Token: previous})
				b.WantLog("lower jwks_cooldown")
			}
			previous = token
		})
	}
	b.Reload(Site("jwks_cooldown 10ms\njwks_file "+b.Home+"/keys.json", ""))
	b.WriteFile("keys.json", "{")
	b.Want(t, 503, Request{Token: b.Token(nil)})
	b.Want(t, 200, Request{Token: previous})
	Equal(t, "calls to the issuer", b.Issuer.RequestCount("*"), 0)
}

func TestOddMembersOfADiscoveryDocumentDoNoHarm(t *testing.T) {
	t.Parallel()
	b := New(t)
	b.Issuer.Handle(IssuerMetadataPath, RespondJSON(b.Expand("\uFEFF"+`{"issuer":"$ISSUER","jwks_uri":"$ISSUER/jwks","Issuer":"other",
		"grant_types_supported":"authorization_code","registration_endpoint":false,"x":1,"x":1,"op_name":"caf`+"\xe9"+`"}`)))
	b.Start(Site("", "")).Want(t, 200, Request{Token: b.Token(nil)})
}

func TestAQueryOfAnIssuersURLIsNeverShown(t *testing.T) {
	t.Parallel()
	b := New(t)
	b.Env = []string{"KEY=an-api-key"}
	b.Start(Site("jwks_refresh 20ms\njwks_url $ISSUER/jwks?key={env.KEY}\nintrospection $ISSUER/absent?key={env.KEY}",
		"issuer https://a.example {\ndiscovery_url http://127.0.0.1:"+FreePort(t)+"/?key={env.KEY}\n}"))
	b.Want(t, 200, Request{Token: b.Token(nil)})
	b.Want(t, 503, Request{Token: "opaque"})
	b.Issuer.Handle("/jwks", RespondJSON("{}"))
	b.WantLog("could not load keys", `no \"keys\" array`)
	b.WantLog("could not load keys", "connection refused")
	NotContains(t, "what the operator sees", b.Caddy.Log()+Must(b.Caddy.Get("/metrics"))+Must(b.Caddy.Get("/mcp_auth/issuers")), "an-api-key")
}

func TestAClientThatLeavesIsNoOutage(t *testing.T) {
	t.Parallel()
	b := New(t)
	b.GlobalOptions = "debug"
	b.Start(Site("jwks_cooldown 20s", "")).Want(t, 200, Request{Token: b.Token(nil)})
	ctx, hangUp := context.WithCancel(t.Context())
	junk := b.NewRequest(Request{Method: "GET", Token: NewSigner("ES256", "junk").Sign(nil, b.Claims(nil))})
	go Send(b.Client, junk.WithContext(ctx))
	Eventually(t, "the request to wait", func() bool { return strings.Contains(Must(b.Caddy.Get("/debug/pprof/goroutine?debug=1")), "awaitKey") })
	hangUp()
	b.WantLog(`"level":"debug"`, `"reason":"client_gone"`)
	NotContains(t, "the log", b.Caddy.Log(), "keys_unavailable")
}

func TestRiskySettingsEarnAWarning(t *testing.T) {
	t.Parallel()
	b := New(t)
	// Validating calls no issuer.
	validate := func(issuerOptions string) string {
		return b.RunCommand("", "validate", "--config", b.WriteFile("Caddyfile", b.Config(Site(issuerOptions, "")))).Stderr
	}
	NotContains(t, "an issuer on loopback", validate(""), "plain http", "jwks_cooldown")
	Contains(t, "keys over http", validate("jwks_url http://keys.example.com/jwks"), "plain http", "http://keys.example.com/jwks")
	Contains(t, "a long cooldown", validate("jwks_cooldown 1h"), "jwks_cooldown is longer than jwks_refresh")
}
