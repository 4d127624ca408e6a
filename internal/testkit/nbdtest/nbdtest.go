// Package nbdtest holds what the tests of the NBD server and client share.
package nbdtest

import (
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"time"

	"flubber/blk"
)

// Timeout is how long a test waits for what should happen at once.
const Timeout = time.Minute

// Must ends the test at an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until a condition holds.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Timeout); !holds(); time.Sleep(200 * time.Microsecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Noise returns n bytes that depend only on the seed.
func Noise(seed byte, n blk.Bytes) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// SocketDir is short, because the path of a socket must be.
func SocketDir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "nbd")
	Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// UnixURI names the default export of a socket.
func UnixURI(socket string) string { return "nbd+unix:///?socket=" + socket }

// Listen runs serve until the test ends, and returns the address.
func Listen(t testing.TB, network, address string, serve func(net.Listener)) string {
	l, err := net.Listen(network, address)
	Must(t, err)
	served := make(chan struct{})
	go func() { serve(l); close(served) }()
	t.Cleanup(func() { _ = l.Close(); <-served })
	return l.Addr().String()
}
