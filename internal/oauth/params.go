package oauth

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"time"
)

// Bounds on a request.
const (
	MaxParamsSize   = 16 << 10 // bytes of a query or form
	bodyReadTimeout = 10 * time.Second
)

// Params are a request's parameters, read as OAuth 2.1 section 3.1 says: an empty one is
// absent, an unknown one is ignored, and one that counts may not repeat.
type Params struct {
	values   url.Values
	Repeated string // the first name that Get found more than once
}

// ParseParams reads a query or a form. Its errors quote nothing of it.
func ParseParams(encoded string) (*Params, error) {
	if len(encoded) > MaxParamsSize {
		return nil, fmt.Errorf("at most %d bytes of parameters", MaxParamsSize)
	}
	values, err := url.ParseQuery(encoded)
	if err != nil {
		return nil, errors.New("parameters that are percent-encoded, and joined by &")
	}
	for name, all := range values {
		values[name] = slices.DeleteFunc(all, func(value string) bool { return value == "" })
	}
	return &Params{values: values}, nil
}

// Get returns "" for a parameter that is absent or repeated.
func (p *Params) Get(name string) string {
	if len(p.values[name]) < 2 {
		return p.values.Get(name)
	}
	if p.Repeated == "" {
		p.Repeated = name
	}
	return ""
}

// ReadForm reads the parameters in a body. Errors, here and in ReadBody, say what was expected.
func ReadForm(w http.ResponseWriter, r *http.Request) (*Params, error) {
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != "application/x-www-form-urlencoded" {
		return nil, errors.New("a body of type application/x-www-form-urlencoded")
	}
	body, err := ReadBody(w, r, MaxParamsSize)
	if err != nil {
		return nil, err
	}
	return ParseParams(string(body))
}

// ReadBody reads a body of at most limit bytes, and does not wait long for it.
func ReadBody(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(bodyReadTimeout)) // a writer without deadlines has no slow peer
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if err != nil {
		return nil, fmt.Errorf("a whole body of at most %d bytes, within %s", limit, bodyReadTimeout)
	}
	_ = control.SetReadDeadline(time.Time{})
	return body, nil
}

// ClientCredentials returns the client's ID and secret from wherever they are, since clients do not all keep to the method that they registered.
func ClientCredentials(r *http.Request, form *Params) (id, secret string, err error) {
	id, secret = form.Get("client_id"), form.Get("client_secret")
	user, password, basic := r.BasicAuth()
	if !basic {
		return id, secret, nil
	}
	// RFC 6749 section 2.3.1: each is form-encoded first.
	user, badUser := url.QueryUnescape(user)
	password, badPassword := url.QueryUnescape(password)
	if badUser != nil || badPassword != nil || id != "" && id != user || secret != "" && secret != password {
		return "", "", errors.New("one client ID and secret, in Authorization or in the form")
	}
	return user, password, nil
}

var codeVerifierSyntax = regexp.MustCompile(`^[A-Za-z0-9._~-]{43,128}$`)

// IsS256Challenge reports whether a request has PKCE's challenge, by S256.
func IsS256Challenge(challenge, method string) bool {
	digest, err := base64.RawURLEncoding.Strict().DecodeString(challenge)
	return method == "S256" && err == nil && len(digest) == sha256.Size && len(challenge) == 43
}

// VerifyPKCE reports whether verifier is the one behind an S256 challenge (RFC 7636).
func VerifyPKCE(verifier, challenge string) bool {
	digest := sha256.Sum256([]byte(verifier))
	return codeVerifierSyntax.MatchString(verifier) && base64.RawURLEncoding.EncodeToString(digest[:]) == challenge
}
