package weburl

import (
	"strings"
	"testing"
)

func TestOnlyLoopbackAddressesAndLocalhostNamesAreLoopback(t *testing.T) {
	for raw, want := range map[string]bool{
		"http://127.0.0.2:1":           true,
		"http://[::1]":                 true,
		"http://LOCALHOST":             true,
		"http://a.localhost":           true,
		"http://localhost.example.com": false,
		"http://127.0.0.1.example.com": false,
		"http://keycloak:8080":         false,
	} {
		u, err := Parse(raw)
		if err != nil || IsLoopback(u) != want {
			t.Errorf("%s: want %t; the error from Parse is %v", raw, want, err)
		}
	}
}

func FuzzAnIdentifierFitsInAChallenge(f *testing.F) {
	for _, seed := range []string{"https://a.example/", "HTTP://[::1]:80/a%2Fb/é", `https://a/"`, "https://u:p@a", "https://a?"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		u, err := ParseIdentifier(raw)
		if err != nil {
			return
		}
		metadata := MetadataURL(u)
		if strings.ContainsAny(metadata, "\"\\ \r\n\x00") || !SameResource(u, raw) {
			t.Fatalf("%q was accepted, with its metadata at %q", raw, metadata)
		}
	})
}
