package nbdclient

import (
	"fmt"
	"runtime/debug"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/testkit/nbdtest"
)

// user drives a Client as a disk's thread would.
type user struct {
	blk.Thread
	*Client
	t testing.TB

	mu      sync.Mutex
	answers map[*blk.Command]chan error
}

func dial(t testing.TB, uri string, o Options) (*user, error) {
	parsed, err := nbd.ParseURI(uri)
	nbdtest.Must(t, err)
	o.Log = zerolog.Nop()
	c, err := Dial(t.Context(), parsed, o)
	if err != nil {
		return nil, err
	}
	t.Cleanup(func() { _ = c.Close(t.Context()) })
	return &user{Client: c, t: t, answers: map[*blk.Command]chan error{}}, nil
}

func use(t testing.TB, uri string) *user {
	t.Helper()
	u, err := dial(t, uri, Options{})
	nbdtest.Must(t, err)
	return u
}

func (u *user) Do(f func()) { go u.onThread(f) }

func (u *user) onThread(f func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	f()
}

func (u *user) Finish(c *blk.Command, err error) {
	u.answers[c] <- err
	delete(u.answers, c)
}

// begin starts a command and returns a function that waits for it.
func (u *user) begin(c *blk.Command) (wait func() error) {
	answer := make(chan error, 1)
	u.onThread(func() {
		u.answers[c] = answer
		u.Device(u).Start(c)
	})
	return func() error {
		select {
		case err := <-answer:
			return err
		case <-time.After(nbdtest.Timeout):
			panic(fmt.Sprintf("a %v at %d was never answered", c.Op, c.Offset))
		}
	}
}

func (u *user) run(io blk.IO) error { return u.begin(&blk.Command{IO: io})() }

// transfer has its data in two segments.
func transfer(op blk.Op, offset blk.Bytes, data []byte) blk.IO {
	cut := len(data) / 3
	return blk.IO{Op: op, Offset: offset, Length: blk.Bytes(len(data)), Data: [][]byte{data[:cut], data[cut:]}}
}

func (u *user) write(offset blk.Bytes, data []byte) {
	u.t.Helper()
	nbdtest.Must(u.t, u.run(transfer(blk.Write, offset, data)))
}

func (u *user) read(offset, length blk.Bytes) []byte {
	u.t.Helper()
	data := make([]byte, length)
	nbdtest.Must(u.t, u.run(transfer(blk.Read, offset, data)))
	return data
}

func (u *user) flush() error { return u.run(blk.IO{Op: blk.Flush}) }
