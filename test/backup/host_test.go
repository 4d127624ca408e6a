// Package backup_test tests checkpoints, backups and restores through the real daemon.
package backup_test

import (
	"bufio"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/internal/nbd"
	"flubber/internal/operator/backup"
	"flubber/internal/storage/extent"
	"flubber/test/internal/rig"
)

// host is a daemon whose volumes all belong to the VM "db".
type host struct {
	*rig.Daemon
	t   *testing.T
	api *control.Client
	dir string // of the backups
}

func newHost(t *testing.T) *host {
	d := rig.NewDaemon(t)
	return &host{Daemon: d, t: t, api: control.NewClient(d.RunDir), dir: d.Path("backups")}
}

// serve starts a host with a raw volume of each name.
func serve(t *testing.T, top string, size blk.Bytes, names ...string) *host {
	h := newHost(t)
	for _, name := range names {
		top += h.raw(name, size)
	}
	h.Configure(top)
	h.Start()
	return h
}

func table(name, path string) string {
	return fmt.Sprintf("\n[volume.%s]\nvm = \"db\"\npath = %q\n", name, path)
}

// raw makes an image and returns its table.
func (h *host) raw(name string, size blk.Bytes) string {
	return table(name, rig.Image(h.t, h.Path(name+".img"), int64(size)))
}

func (h *host) qcow2(name string, size blk.Bytes) string {
	rig.Run(h.t, "qemu-img", "create", "-f", "qcow2", h.Path(name+".img"), fmt.Sprint(int64(size)))
	return table(name, h.Path(name+".img")) + "format = \"qcow2\"\n"
}

// io runs qemu-io's commands as a volume's guest, and returns once that has left.
func (h *host) io(volume string, commands ...string) {
	h.t.Helper()
	qemuIO(h.t, "raw", h.NBDURI(volume), commands...)
	h.awaitDetached()
}

func (h *host) awaitDetached() {
	rig.Eventually(h.t, "the guest to leave", func() bool {
		status, err := h.api.Status(h.t.Context())
		rig.Check(h.t, err)
		return !slices.ContainsFunc(status.VMs, func(vm control.VM) bool { return vm.Attached })
	})
}

func qemuIO(t *testing.T, format, target string, commands ...string) {
	t.Helper()
	args := []string{"-f", format, "-d", "unmap", "-t", "writeback", target}
	for _, command := range commands {
		args = append(args, "-c", command)
	}
	if out := rig.Run(t, "qemu-io", args...); strings.Contains(out, "fail") {
		t.Fatal(out)
	}
}

func (h *host) backUp(flags ...string) (point backup.Point) {
	h.t.Helper()
	rig.Check(h.t, json.Unmarshal([]byte(h.Ctl(append([]string{"backup", "db", h.dir, "--json"}, flags...)...)), &point))
	return point
}

func (h *host) checkpoints() []control.Checkpoint {
	h.t.Helper()
	list, err := h.api.Checkpoints(h.t.Context())
	rig.Check(h.t, err)
	return list
}

// refused runs a flubberctl command that must fail and say why.
func (h *host) refused(why string, args ...string) {
	h.t.Helper()
	if r := h.TryCtl(args...); r.Status == 0 || !strings.Contains(r.Stderr, why) {
		h.t.Fatalf("%v ended with %+v, want a failure with %q", args, r, why)
	}
}

// client is an NBD connection with one request at a time.
type client struct {
	*nbd.Conn
	replies *nbd.Replies
	header  nbd.Header
	data    []byte
}

func connect(uri string, contexts ...string) (*client, error) {
	parsed, err := nbd.ParseURI(uri)
	if err != nil {
		return nil, err
	}
	c := &client{}
	if c.Conn, err = nbd.Connect(context.Background(), parsed, newID(), append(contexts, nbd.Allocation)...); err != nil {
		return nil, err
	}
	c.replies = c.NewReplies(bufio.NewReader(c.Wire), func(uint64) (*nbd.Header, []byte) { return &c.header, c.data })
	return c, nil
}

func newID() (id nbd.ClientID) {
	_, _ = rand.Read(id[:])
	return id
}

func mustConnect(t *testing.T, uri string) *client {
	t.Helper()
	c, err := connect(uri)
	rig.Check(t, err)
	t.Cleanup(c.Disconnect)
	return c
}

func (c *client) do(command nbd.Command, r extent.Range, data []byte) (nbd.Answer, error) {
	c.header, c.data = nbd.Header{Command: command, Offset: uint64(r.Start), Length: uint32(r.Length())}, data
	message := c.AppendRequest(nil, &c.header)
	if command == nbd.CmdWrite {
		message = append(message, data...)
	}
	if _, err := c.Wire.Write(message); err != nil {
		return nbd.Answer{}, err
	}
	answer, err := c.replies.Next()
	if err != nil {
		return answer, err
	}
	return answer, answer.Errno.Err()
}

func (c *client) write(at blk.Bytes, data []byte) error {
	_, err := c.do(nbd.CmdWrite, extent.Range{Start: at, End: at + blk.Bytes(len(data))}, data)
	return err
}

// readAll reads in pieces whose edges are not those of clusters.
func (c *client) readAll() ([]byte, error) {
	data := make([]byte, c.Info.Size)
	for piece := range (extent.Range{End: c.Info.Size}).Pieces(300 * blk.KiB) {
		if _, err := c.do(nbd.CmdRead, piece, data[piece.Start:piece.End]); err != nil {
			return nil, err
		}
	}
	return data, nil
}

// marked returns the ranges that are Set in a context.
func (c *client) marked(name string) (set []extent.Range, err error) {
	status := extent.Map(func(_ context.Context, r extent.Range) (extent.List, error) {
		answer, err := c.do(nbd.CmdBlockStatus, r, nil)
		return answer.Status[name], err
	})
	err = status.Walk(context.Background(), extent.Range{End: c.Info.Size}, func(e extent.Extent) error {
		if e.Set {
			set = append(set, e.Range)
		}
		return nil
	})
	return set, err
}
