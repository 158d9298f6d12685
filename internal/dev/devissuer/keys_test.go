package devissuer

import (
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

func mint(t *testing.T, i *Issuer, claims jwt.MapClaims) string {
	t.Helper()
	token, err := i.Mint(claims)
	if err != nil {
		t.Fatal(err)
	}
	return token
}

func TestMintFillsOverridesAndRemovesClaims(t *testing.T) {
	i := newIssuer(t, testIssuer)
	synctest.Test(t, func(t *testing.T) {
		now := float64(time.Now().Unix())
		for _, tc := range []struct{ given, want jwt.MapClaims }{
			{
				given: nil,
				want:  jwt.MapClaims{"iss": testIssuer, "sub": User, "iat": now, "exp": now + 3600},
			},
			{
				given: jwt.MapClaims{"iss": "other", "sub": nil, "exp": nil, "aud": "a"},
				want:  jwt.MapClaims{"iss": "other", "iat": now, "aud": "a"},
			},
		} {
			got, err := verifyAccessToken(t, i, mint(t, i, tc.given))
			if err != nil || !reflect.DeepEqual(got, tc.want) {
				t.Errorf("got %v, %v; want %v", got, err, tc.want)
			}
			if _, changed := tc.given["iat"]; changed {
				t.Error("Mint changed its argument")
			}
		}
	})
}

func TestOldKeysVerifyUntilRetired(t *testing.T) {
	i := newIssuer(t, testIssuer)
	old := mint(t, i, nil)
	if err := i.Rotate(); err != nil {
		t.Fatal(err)
	}
	current := mint(t, i, nil)
	if _, err := verifyAccessToken(t, i, old); err != nil {
		t.Errorf("old key after Rotate: %v", err)
	}

	i.Retire()
	if _, err := verifyAccessToken(t, i, old); err == nil {
		t.Error("the old key is still published after Retire")
	}
	if _, err := verifyAccessToken(t, i, current); err != nil {
		t.Errorf("current key after Retire: %v", err)
	}
}

func TestPrivateKeysAreNotPublished(t *testing.T) {
	body := serve(newIssuer(t, testIssuer), newRequest("GET", "/jwks", "")).Body.String()
	if !strings.Contains(body, `"n":`) || strings.Contains(body, `"d":`) {
		t.Errorf("want only a public key, got %s", body)
	}
}
