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

// The upper bound keeps one signature check cheap, also for a key that a caller picks.
const minRSABits, maxRSABits = 2048, 8192

var curveAlgorithms = map[string]string{"P-256": "ES256", "P-384": "ES384", "P-521": "ES512", "Ed25519": "EdDSA"}

// ParseKey decodes one JWK, and accepts it only if it is a sound public signing
// key. A key on a curve gets the one algorithm that fits it. Errors quote no key material.
func ParseKey(members Claims) (jwkset.JWK, error) {
	if err := checkKeyUse(members); err != nil {
		return jwkset.JWK{}, err
	}
	algorithm, err := keyAlgorithm(members)
	if err != nil {
		return jwkset.JWK{}, err
	}
	// Some providers pad their numbers, or use the other base64 alphabet.
	number := strings.NewReplacer("+", "-", "/", "_", "=", "").Replace
	// Certificates and URLs in a key are left out: nothing is trusted or fetched for them.
	key, err := jwkset.NewJWKFromMarshal(jwkset.JWKMarshal{
		KTY: jwkset.KTY(members.FirstString("kty")),
		KID: members.FirstString("kid"),
		ALG: jwkset.ALG(algorithm),
		CRV: jwkset.CRV(members.FirstString("crv")),
		N:   number(members.FirstString("n")),
		E:   number(members.FirstString("e")),
		X:   number(members.FirstString("x")),
		Y:   number(members.FirstString("y")),
	}, jwkset.JWKMarshalOptions{}, jwkset.JWKValidateOptions{SkipAll: true})
	if err != nil {
		return jwkset.JWK{}, errors.New("its numbers are missing or malformed")
	}
	return key, checkKeyStrength(key)
}

func checkKeyUse(members Claims) error {
	if use := members.FirstString("use"); use != "" && use != "sig" {
		return fmt.Errorf("its use is %.20q, not \"sig\"", use)
	}
	if ops := members.Get("key_ops").Items(); ops != nil &&
		!slices.ContainsFunc(ops, func(op rawjson.Value) bool { return op.String() == "verify" }) {
		return errors.New(`its key_ops lack "verify"`)
	}
	for _, private := range [...]string{"d", "p", "q", "dp", "dq", "qi", "k"} {
		if !members.Get(private).Absent() {
			return errors.New("it is a private or symmetric key, with which anyone who has read it can sign")
		}
	}
	return nil
}

func keyAlgorithm(members Claims) (string, error) {
	kind, curve, algorithm := members.FirstString("kty"), members.FirstString("crv"), canonicalAlgorithm(members.FirstString("alg"))
	switch kind {
	case "RSA":
		if algorithm == "" || slices.Contains(Algorithms, algorithm) && (algorithm[0] == 'R' || algorithm[0] == 'P') {
			return algorithm, nil
		}
	case "EC", "OKP":
		fitting, ok := curveAlgorithms[curve]
		if !ok {
			return "", fmt.Errorf("its curve %.20q is not supported", curve)
		}
		if algorithm == "" || algorithm == fitting {
			return fitting, nil
		}
	default:
		return "", fmt.Errorf("its type %.20q is not supported", kind)
	}
	return "", fmt.Errorf("its algorithm %.20q is no signature algorithm for such a key", algorithm)
}

func checkKeyStrength(key jwkset.JWK) error {
	switch public := key.Key().(type) {
	case *rsa.PublicKey:
		if bits := public.N.BitLen(); bits < minRSABits || bits > maxRSABits {
			return fmt.Errorf("it has %d bits; RSA keys need %d to %d", bits, minRSABits, maxRSABits)
		}
		if public.E < 3 || public.E%2 == 0 || public.N.Bit(0) == 0 {
			return errors.New("its numbers are not those of an RSA key")
		}
	case *ecdsa.PublicKey:
		if _, err := public.Bytes(); err != nil {
			return errors.New("its point is not on the curve")
		}
	case ed25519.PublicKey:
	default:
		return errors.New("it is not a signing key")
	}
	return nil
}
