package dpop

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"time"
)

// noncePeriod is how long the same nonce is given to clients. A nonce is also accepted during the
// period before and the period after its own, to allow for requests in flight and for instances
// whose clocks differ.
const noncePeriod = 5 * time.Minute

// nonceBytes is how many bytes of the HMAC a nonce contains.
const nonceBytes = 18

// Nonces issues and checks the DPoP nonces of one origin (RFC 9449 section 9). A nonce is an HMAC of
// the origin and the time, so no state is kept, and instances that share Secret agree on it.
type Nonces struct {
	Secret []byte
	Origin string
}

// Check reports whether nonce is acceptable now. In either case it also returns the current nonce,
// which the client should use next.
func (n Nonces) Check(nonce string) (current string, ok bool) {
	period := uint64(time.Now().Unix()) / uint64(noncePeriod/time.Second)
	current = n.forPeriod(period)
	equals := func(valid string) bool { return hmac.Equal([]byte(nonce), []byte(valid)) }
	return current, equals(current) || equals(n.forPeriod(period-1)) || equals(n.forPeriod(period+1))
}

// forPeriod returns the nonce for a period, which is counted in units of noncePeriod since 1970.
func (n Nonces) forPeriod(period uint64) string {
	mac := hmac.New(sha256.New, n.Secret)
	mac.Write(binary.BigEndian.AppendUint64([]byte("mcp_auth nonce v1 "+n.Origin+" "), period))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:nonceBytes])
}
