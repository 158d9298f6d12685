package dpop

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"time"
)

// noncePeriod is how long one nonce is handed out. It is accepted for a period
// before and after, for requests under way and for instances whose clocks differ.
const noncePeriod = 5 * time.Minute

// Nonces makes and checks one origin's nonces (RFC 9449 section 9), keeping no state.
type Nonces struct {
	Secret []byte
	Origin string
}

// Check reports whether nonce is acceptable, and returns the one that the client should use next.
func (n Nonces) Check(nonce string) (current string, ok bool) {
	period := uint64(time.Now().Unix()) / uint64(noncePeriod/time.Second)
	current = n.forPeriod(period)
	is := func(good string) bool { return hmac.Equal([]byte(nonce), []byte(good)) }
	return current, is(current) || is(n.forPeriod(period-1)) || is(n.forPeriod(period+1))
}

func (n Nonces) forPeriod(period uint64) string {
	mac := hmac.New(sha256.New, n.Secret)
	mac.Write(binary.BigEndian.AppendUint64([]byte("mcp_auth nonce v1 "+n.Origin+" "), period))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:18])
}
