package caddyproc

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
)

// FreePort picks from a range below the one for outgoing connections, because an outgoing
// connection could otherwise take the port before Caddy listens on it.
const (
	firstPort = 12000
	portCount = 20000
)

// reservations keeps the sockets that reserve ports open until the process ends.
var reservations sync.Map

// FreePort returns a free loopback port that it has not returned before, in this process or in
// another that is still running.
//
// Test packages run at the same time, and Caddy listens with SO_REUSEPORT, so two tests with one
// port would get each other's requests. Each port is therefore reserved by binding the UDP port that
// is portCount above it.
func FreePort() (int, error) {
	const maxAttempts = 1000
	for range maxAttempts {
		port := firstPort + rand.IntN(portCount)
		reservation, err := net.ListenPacket("udp", fmt.Sprintf("127.0.0.1:%d", port+portCount))
		if err != nil {
			continue
		}
		reservations.Store(port, reservation)

		listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", port))
		if err == nil {
			return port, listener.Close()
		}
	}
	return 0, errors.New("no free port on loopback")
}
