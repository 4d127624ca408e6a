// Package outage kills, stalls and swaps the NBD servers behind flubberd.
package outage

import (
	"bufio"
	"bytes"
	"flag"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"flubber/internal/nbd"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/storage/health"
	"flubber/test/internal/rig"
)

var (
	binDir = flag.String("bin", "", "a directory with the flubberd and flubberctl to run in place of the checkout's")
	long   = flag.Bool("long", false, "stall for as long as real faults do")
)

const (
	size  = 32 << 20
	block = 4096
	// prompt is far more than anything here needs, and less than the 30 s that a hung disk is given.
	prompt = 20 * time.Second
)

// TestMain runs more tests at once than there are processors, since most of them wait.
func TestMain(m *testing.M) {
	testing.Init()
	_ = flag.Set("test.parallel", "8")
	m.Run()
}

func fill(b byte) []byte { return bytes.Repeat([]byte{b}, block) }

func newDaemon(t *testing.T) *rig.Daemon {
	t.Parallel()
	d := rig.NewDaemon(t)
	d.BinDir = *binDir
	return d
}

// server is an NBD server that can be started many times.
type server struct {
	*rig.Process
	t                *testing.T
	network, address string
	image            string
	command          func() []string
}

func newServer(t *testing.T, d *rig.Daemon, network string) *server {
	s := &server{t: t, network: network, address: d.Path("server.sock"), image: d.Path("served.img")}
	if network == "tcp" {
		s.address = rig.FreeAddress(t)
	}
	return s
}

// qemuNBD serves a qcow2 image, whose new mappings a kill loses.
func qemuNBD(t *testing.T, d *rig.Daemon, network string, args ...string) *server {
	s := newServer(t, d, network)
	rig.Run(t, "qemu-img", "create", "-f", "qcow2", s.image, fmt.Sprint(size))
	where := []string{"--socket=" + s.address}
	if host, port, err := net.SplitHostPort(s.address); err == nil {
		where = []string{"--bind=" + host, "--port=" + port}
	}
	s.command = func() []string {
		return slices.Concat([]string{"qemu-nbd", "--format=qcow2", "--pid-file=" + s.image + ".pid"}, where, args, []string{s.image})
	}
	s.start()
	return s
}

// nbdkit runs a plugin and filters, in whose arguments IMAGE stands for a raw image.
func nbdkit(t *testing.T, d *rig.Daemon, network string, args ...string) *server {
	s := newServer(t, d, network)
	rig.Image(t, s.image, size)
	command := []string{"nbdkit", "-f", "-P", s.image + ".pid", "-U", s.address}
	if host, port, err := net.SplitHostPort(s.address); err == nil {
		command = append(command[:4], "-i", host, "-p", port)
	}
	for _, arg := range args {
		command = append(command, strings.ReplaceAll(arg, "IMAGE", s.image))
	}
	s.command = func() []string { return command }
	s.start()
	return s
}

// volatile has nbdkit keep writes from its image until a flush, so that a kill loses them.
var volatile = []string{"--filter=cache", "file", "IMAGE", "cache=writeback"}

func (s *server) start() {
	s.t.Helper()
	if _ = os.Remove(s.image + ".pid"); s.network == "unix" {
		_ = os.Remove(s.address)
	}
	command := s.command()
	s.Process = rig.Start(s.t, command[0], command[1:]...)
	rig.Eventually(s.t, "the server", func() bool { return exists(s.image+".pid") || s.Exited() })
	if s.Exited() {
		s.t.Fatalf("%s: %s", s, s.Output())
	}
}

// Stop repeats its signal, which a qemu-nbd that has only just started can miss.
func (s *server) Stop() {
	s.t.Helper()
	rig.Eventually(s.t, "the server to exit", func() bool {
		return s.Exited() || syscall.Kill(s.Pid(), syscall.SIGTERM) != nil && s.Exited()
	})
}

func (s *server) stall()   { s.Signal(syscall.SIGSTOP) }
func (s *server) unstall() { s.Signal(syscall.SIGCONT) }

func (s *server) uri() string {
	if s.network == "tcp" {
		return "nbd://" + s.address
	}
	return "nbd+unix:///?socket=" + s.address
}

// serve starts the daemon with the server's export as the volume "a".
func (s *server) serve(d *rig.Daemon) {
	d.Configure(fmt.Sprintf("[volume.a]\npath = %q", s.uri()))
	d.Start()
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// client is a guest on a volume's NBD socket.
type client struct {
	t       *testing.T
	conn    *nbd.Conn
	replies *nbd.Replies
	sent    map[uint64]*request
}

type request struct {
	nbd.Header
	data []byte
	err  error
}

func write(offset int, data []byte) *request {
	return &request{Header: nbd.Header{Command: nbd.CmdWrite, Offset: uint64(offset), Length: uint32(len(data))}, data: data}
}

func read(offset, length int) *request {
	return &request{Header: nbd.Header{Command: nbd.CmdRead, Offset: uint64(offset), Length: uint32(length)}, data: make([]byte, length)}
}

func flush() *request { return &request{Header: nbd.Header{Command: nbd.CmdFlush}} }

func dial(t *testing.T, socket string) (*client, error) {
	raw, err := net.Dial("unix", socket)
	if err != nil {
		return nil, err
	}
	t.Cleanup(func() { _ = raw.Close() })
	c := &client{t: t, conn: &nbd.Conn{Raw: raw, Wire: raw}, sent: map[uint64]*request{}}
	_ = raw.SetDeadline(time.Now().Add(rig.Timeout))
	if _, err := nbd.Negotiate(raw, ""); err != nil {
		return nil, err
	}
	c.replies = c.conn.NewReplies(bufio.NewReader(raw), func(cookie uint64) (*nbd.Header, []byte) {
		if r := c.sent[cookie]; r != nil {
			return &r.Header, r.data
		}
		return nil, nil
	})
	return c, nil
}

func attach(t *testing.T, d *rig.Daemon, volume string) (c *client) {
	t.Helper()
	rig.Eventually(t, "the volume's socket", func() bool {
		c, _ = dial(t, d.NBD(volume))
		return c != nil
	})
	return c
}

func attachVhost(t *testing.T, d *rig.Daemon, volume string) *frontend.Disk {
	t.Helper()
	disk, err := frontend.Dial(t.Context(), d.Vhost(volume), frontend.Options{Reconnect: true, Memory: 4 << 20})
	rig.Check(t, err)
	t.Cleanup(disk.Close)
	return disk
}

// post sends requests. A failure shows when their answers are awaited.
func (c *client) post(requests ...*request) {
	var message []byte
	for _, r := range requests {
		for r.Cookie = 1; c.sent[r.Cookie] != nil; {
			r.Cookie++
		}
		c.sent[r.Cookie], message = r, c.conn.AppendRequest(message, &r.Header)
		if r.Command == nbd.CmdWrite {
			message = append(message, r.data...)
		}
	}
	_, _ = c.conn.Raw.Write(message)
}

// await fails only if the connection does.
func (c *client) await() error {
	for len(c.sent) > 0 {
		answer, err := c.replies.Next()
		if err != nil {
			return err
		}
		c.sent[answer.Cookie].err = answer.Errno.Err()
		delete(c.sent, answer.Cookie)
	}
	return nil
}

func (c *client) try(r *request) error {
	c.t.Helper()
	c.post(r)
	rig.Check(c.t, c.await())
	return r.err
}

func (c *client) do(requests ...*request) {
	c.t.Helper()
	for _, r := range requests {
		rig.Check(c.t, c.try(r))
	}
}

func (c *client) expect(offset int, want []byte) {
	c.t.Helper()
	r := read(offset, len(want))
	if c.do(r); !bytes.Equal(r.data, want) {
		c.t.Errorf("at %d the volume has %#x..., want %#x...", offset, r.data[:4], want[:4])
	}
}

func (c *client) leave() { _ = c.conn.Raw.Close() }

func awaitDetached(t *testing.T, d *rig.Daemon) {
	t.Helper()
	rig.Eventually(t, "the client to be gone", func() bool { return !d.Status().Volumes[0].Attached })
}

func awaitPending(t *testing.T, d *rig.Daemon) {
	t.Helper()
	rig.Eventually(t, "a request to arrive", func() bool { return d.VM("a").Pending > 0 })
}

func hasProblem(d *rig.Daemon, kind health.Kind) bool {
	return slices.ContainsFunc(d.Status().Volumes[0].Problems, func(p health.Problem) bool { return p.Kind == kind })
}

// awaitProblem expects the first volume's problem in the status and in the log.
func awaitProblem(t *testing.T, d *rig.Daemon, kind health.Kind) {
	t.Helper()
	rig.Eventually(t, "the problem "+string(kind), func() bool { return hasProblem(d, kind) && strings.Contains(d.Log(), string(kind)) })
}

func awaitHealth(t *testing.T, d *rig.Daemon) {
	t.Helper()
	rig.Eventually(t, "the problems to end", func() bool { return len(d.Status().Volumes[0].Problems) == 0 })
}

// promptly fails unless f returns well before a hung disk would be given up.
func promptly(t *testing.T, what string, f func()) {
	t.Helper()
	began := time.Now()
	if f(); time.Since(began) > prompt {
		t.Errorf("%s took %v", what, time.Since(began))
	}
}
