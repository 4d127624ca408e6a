package main

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/cases"
	"flubber/test/internal/rig"
)

// rogue is one visit of a faulty client to a socket. It returns nil if it got as far as its fault.
type rogue func(ctx context.Context, socket string) error

func rogueRuns() []run {
	return []run{
		rogueRun("garbage", sendGarbage, nbdGarbage),
		rogueRun("stall", vhostStall, nbdStall),
		rogueRun("reconnect", vhostHangUp, nbdHangUp),
	}
}

// rogueRun measures two readers while a third VM's sockets get one visit after another.
func rogueRun(name string, vhost, nbd rogue) run {
	return run{name: name + "/hdd", alone: true, measure: func(t rig.T) []line {
		c := cases.Beside(name, cases.VM{Name: "rogue", Size: blk.GiB})
		d := spindle{preset: "hdd"}.serve(t, c)

		ctx, cancel := context.WithCancel(context.Background())
		var rogues sync.WaitGroup
		defer rogues.Wait()
		defer cancel()
		var vhostVisits, nbdVisits atomic.Int64
		rogues.Go(func() { repeat(ctx, vhost, d.Vhost("rogue"), &vhostVisits) })
		rogues.Go(func() { repeat(ctx, nbd, d.NBD("rogue"), &nbdVisits) })
		lines := judge(drive(t, d, c.VMs[:2]))
		cancel()
		rogues.Wait()
		d.Stop()

		return append(lines, line{
			vm: "rogue", target: "none", met: vhostVisits.Load() > 0 && nbdVisits.Load() > 0,
			actual: fmt.Sprintf("%d vhost-user and %d NBD connections", vhostVisits.Load(), nbdVisits.Load()),
		})
	}}
}

func repeat(ctx context.Context, visit rogue, socket string, visits *atomic.Int64) {
	for ctx.Err() == nil {
		if visit(ctx, socket) == nil {
			visits.Add(1)
		}
	}
}

// withConn calls use on a new connection, which is closed early if ctx ends.
func withConn(ctx context.Context, socket string, use func(net.Conn) error) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	return use(conn)
}

func sendGarbage(ctx context.Context, socket string) error { return withConn(ctx, socket, babble) }

func nbdGarbage(ctx context.Context, socket string) error { return withNBD(ctx, socket, babble) }

// babble sends noise until the daemon hangs up.
func babble(conn net.Conn) error {
	_, _ = io.Copy(conn, rand.Reader)
	return nil
}

// nbdStall asks for far more than the socket holds, and reads none of it.
func nbdStall(ctx context.Context, socket string) error {
	return withNBD(ctx, socket, func(conn net.Conn) error {
		_, err := conn.Write(nbdReads(512))
		<-ctx.Done()
		return err
	})
}

// nbdHangUp leaves with requests in flight.
func nbdHangUp(ctx context.Context, socket string) error {
	return withNBD(ctx, socket, func(conn net.Conn) error {
		_, err := conn.Write(nbdReads(8))
		return err
	})
}

// withNBD is withConn after the shortest handshake that NBD has.
func withNBD(ctx context.Context, socket string, use func(net.Conn) error) error {
	const (
		greetingSize, exportSize = 18, 10
		fixedNewstyleNoZeroes    = "\x00\x00\x00\x03"
		defaultExport            = "IHAVEOPT\x00\x00\x00\x01\x00\x00\x00\x00"
	)
	return withConn(ctx, socket, func(conn net.Conn) error {
		if _, err := io.WriteString(conn, fixedNewstyleNoZeroes+defaultExport); err != nil {
			return err
		}
		if _, err := io.CopyN(io.Discard, conn, greetingSize+exportSize); err != nil {
			return err
		}
		return use(conn)
	})
}

// nbdReads returns n requests to read 1 MiB, none next to another.
func nbdReads(n int) []byte {
	const magicAndRead = "\x25\x60\x95\x13\x00\x00\x00\x00"
	var requests []byte
	for cookie := range uint64(n) {
		requests = append(requests, magicAndRead...)
		requests = binary.BigEndian.AppendUint64(requests, cookie)
		requests = binary.BigEndian.AppendUint64(requests, 2*cookie*uint64(blk.MiB))
		requests = binary.BigEndian.AppendUint32(requests, uint32(blk.MiB))
	}
	return requests
}

// vhostStall fills its ring and never looks at it again.
func vhostStall(ctx context.Context, socket string) error {
	return withRequests(ctx, socket, 64, func() { <-ctx.Done() })
}

// vhostHangUp leaves with requests in flight.
func vhostHangUp(ctx context.Context, socket string) error {
	return withRequests(ctx, socket, 8, func() { time.Sleep(time.Millisecond) })
}

func withRequests(ctx context.Context, socket string, n int, meanwhile func()) error {
	disk, err := frontend.Dial(ctx, socket, frontend.Options{})
	if err != nil {
		return err
	}
	defer disk.Close()
	buffer, err := disk.Alloc(blk.MiB)
	if err != nil {
		return err
	}
	queue := disk.Queue(0)
	for i := range blk.Bytes(n) {
		if err := queue.Add(frontend.Request{Op: blk.Read, Offset: 2 * i * blk.MiB, Data: buffer}); err != nil {
			return err
		}
	}
	queue.Kick()
	meanwhile()
	return nil
}
