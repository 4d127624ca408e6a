package vhost

import (
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/tapdisk"
)

func TestMain(m *testing.M) {
	// A fuzzing run leaves the goroutine of os/signal behind.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1"))
}

const (
	volumeSize = 4 * blk.MiB
	block      = 4 * blk.KiB
	waitLimit  = time.Minute
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(waitLimit); !holds(); time.Sleep(200 * time.Microsecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func noise(n blk.Bytes, seed byte) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logBuffer) reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.text.Reset()
}

// host is a Server with what surrounds it.
type host struct {
	*store
	t      testing.TB
	server *Server
	path   string
	log    logBuffer
}

func startLoop(t testing.TB) *tapdisk.Loop {
	loop, err := tapdisk.Start(tapdisk.Config{})
	must(t, err)
	t.Cleanup(loop.Close)
	return loop
}

func newHost(t testing.TB, config Config) *host { return newHostOn(t, startLoop(t), config) }

// newHostOn serves a store, unless config has a port.
func newHostOn(t testing.TB, loop *tapdisk.Loop, config Config) *host {
	dir, err := os.MkdirTemp("", "vhost") // t.TempDir can be too long for a socket
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	h := &host{t: t, store: &store{Loop: loop, data: make([]byte, volumeSize)}, path: filepath.Join(dir, "socket")}
	if config.Port == nil {
		config.Port = h.store
	}
	if config.Size == 0 {
		config.Size = volumeSize
	}
	config.Log, config.Socket = zerolog.New(&h.log), h.path
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: h.path})
	must(t, err)
	h.server = Serve(listener, config)
	t.Cleanup(func() {
		h.release()
		h.server.Close()
	})
	return h
}

func (h *host) awaitHeld(offsets ...blk.Bytes) {
	h.t.Helper()
	eventually(h.t, "the requests to reach the disk", func() bool { return slices.Equal(h.held(), offsets) })
}

func (h *host) connect() *frontend.Conn {
	h.t.Helper()
	c, err := frontend.Connect(h.t.Context(), h.path)
	must(h.t, err)
	h.t.Cleanup(c.Close)
	return c
}

// expectHangUp wants the server to end c and to log why.
func (h *host) expectHangUp(c *frontend.Conn, reason string) {
	h.t.Helper()
	await(h.t, "a hang-up", c.Ended())
	if !strings.Contains(h.log.String(), reason) {
		h.t.Fatalf("the log does not say %q:\n%s", reason, h.log.String())
	}
}

func await[T any](t testing.TB, what string, c <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-c:
	case <-time.After(waitLimit):
		t.Fatalf("gave up waiting for %s", what)
	}
	return value
}
