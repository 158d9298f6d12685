package token

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/MicahParks/jwkset"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// These are the accepted sizes of an RSA key. The upper limit keeps a signature check cheap even
// when the caller chooses the key, as in a DPoP proof.
const (
	minRSABits = 2048
	maxRSABits = 8192
)

// curveAlgorithms maps each supported curve to the one signature algorithm that uses it.
var curveAlgorithms = map[string]string{"P-256": "ES256", "P-384": "ES384", "P-521": "ES512", "Ed25519": "EdDSA"}

// ParseKey decodes the members of one JWK (RFC 7517), and accepts only a public signing key of a
// supported type and strength. For an elliptic curve key, the result's alg is the one algorithm
// that uses its curve. No error quotes key material.
func ParseKey(members Claims) (jwkset.JWK, error) {
	if err := checkKeyUse(members); err != nil {
		return jwkset.JWK{}, err
	}
	algorithm, err := keyAlgorithm(members)
	if err != nil {
		return jwkset.JWK{}, err
	}

	// Some providers pad their numbers, or use the standard base64 alphabet.
	toBase64URL := strings.NewReplacer("+", "-", "/", "_", "=", "").Replace
	// Certificates and URLs in a key are left out, so that they are neither trusted nor fetched.
	key, err := jwkset.NewJWKFromMarshal(jwkset.JWKMarshal{
		KTY: jwkset.KTY(members.FirstString("kty")),
		KID: members.FirstString("kid"),
		ALG: jwkset.ALG(algorithm),
		CRV: jwkset.CRV(members.FirstString("crv")),
		N:   toBase64URL(members.FirstString("n")),
		E:   toBase64URL(members.FirstString("e")),
		X:   toBase64URL(members.FirstString("x")),
		Y:   toBase64URL(members.FirstString("y")),
	}, jwkset.JWKMarshalOptions{}, jwkset.JWKValidateOptions{SkipAll: true})
	if err != nil {
		return jwkset.JWK{}, errors.New("its key parameters are missing or malformed")
	}
	return key, checkKeyStrength(key)
}

// checkKeyUse returns an error if a JWK is meant for something other than verifying signatures
// (RFC 7517 sections 4.2 and 4.3), or if it contains private or symmetric key material.
func checkKeyUse(members Claims) error {
	if use := members.FirstString("use"); use != "" && use != "sig" {
		return fmt.Errorf("its use is %.20q, not \"sig\"", use)
	}

	operations := members.Get("key_ops").Items()
	isVerify := func(operation rawjson.Value) bool { return operation.String() == "verify" }
	if operations != nil && !slices.ContainsFunc(operations, isVerify) {
		return errors.New(`its key_ops lack "verify"`)
	}

	for _, secretMember := range [...]string{"d", "p", "q", "dp", "dq", "qi", "k"} {
		if !members.Get(secretMember).Absent() {
			// Package diagnose looks for the words "private or symmetric" in this message.
			return errors.New("it is a private or symmetric key, so anyone who has read it can sign tokens")
		}
	}
	return nil
}

// keyAlgorithm returns the one signature algorithm that a JWK may be used with, or "" for an RSA key
// that names none and so allows every RSA algorithm. It fails if the key's type or curve is not
// supported, or its alg does not suit the key.
func keyAlgorithm(members Claims) (string, error) {
	keyType := members.FirstString("kty")
	curve := members.FirstString("crv")
	algorithm := canonicalAlgorithm(members.FirstString("alg"))

	switch keyType {
	case "RSA":
		isRSAAlgorithm := slices.Contains(Algorithms, algorithm) && (algorithm[0] == 'R' || algorithm[0] == 'P')
		if algorithm == "" || isRSAAlgorithm {
			return algorithm, nil
		}
	case "EC", "OKP":
		curveAlgorithm, ok := curveAlgorithms[curve]
		if !ok {
			return "", fmt.Errorf("its curve %.20q is not supported", curve)
		}
		if algorithm == "" || algorithm == curveAlgorithm {
			return curveAlgorithm, nil
		}
	default:
		return "", fmt.Errorf("its type %.20q is not supported", keyType)
	}
	return "", fmt.Errorf("its algorithm %.20q is not a signature algorithm for this type of key", algorithm)
}

// checkKeyStrength returns an error unless key is an RSA key with an accepted size and a plausible
// modulus and exponent, an ECDSA key whose point is on its curve, or an Ed25519 key.
func checkKeyStrength(key jwkset.JWK) error {
	switch public := key.Key().(type) {
	case *rsa.PublicKey:
		if bits := public.N.BitLen(); bits < minRSABits || bits > maxRSABits {
			return fmt.Errorf("it has %d bits; RSA keys need %d to %d", bits, minRSABits, maxRSABits)
		}
		if public.E < 3 || public.E%2 == 0 || public.N.Bit(0) == 0 {
			return errors.New("its modulus or exponent is not valid for an RSA key")
		}
	case *ecdsa.PublicKey:
		if _, err := public.Bytes(); err != nil {
			return errors.New("its point is not on the curve")
		}
	case ed25519.PublicKey:
		// An Ed25519 key has no parameters to check.
	default:
		return errors.New("it is not a signing key")
	}
	return nil
}
