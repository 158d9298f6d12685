package browser

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

var testSealer = seal.New([]byte("secret"), "https://mcp.example.com")

func TestFlowExpiresAfterTenMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sealed := flow{ID: "a"}.approved().seal(testSealer, seal.Cookie)

		time.Sleep(5 * time.Minute)
		if openFlow(testSealer, seal.Cookie, sealed) == nil {
			t.Error("the flow does not open after five minutes")
		}
		time.Sleep(5 * time.Minute)
		if openFlow(testSealer, seal.Cookie, sealed) != nil {
			t.Error("the flow still opens after ten minutes")
		}
	})
}

func FuzzClientStateSurvivesSealing(f *testing.F) {
	f.Add("\n\"\xff", "a\nb")
	f.Fuzz(func(t *testing.T, clientState, clientName string) {
		original := flow{ID: "a", Request: new(grant.AuthRequest), clientState: clientState}.approved()
		original.Request.Client.Name = clientName

		opened := openFlow(testSealer, seal.Form, original.seal(testSealer, seal.Form))
		if opened == nil || opened.clientState != clientState {
			t.Fatalf("got %+v", opened)
		}
	})
}
