package frontend

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"go.uber.org/goleak"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// These tests run against qemu-storage-daemon, so that the front end and
// Flubber's back end cannot pass by sharing a mistake.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const imageSize = 8 * blk.MiB

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

type peer struct {
	*Disk
	image   string
	process *os.Process
}

func dialPeer(t *testing.T, options Options) peer {
	t.Helper()
	dir, err := os.MkdirTemp("", "frontend") // t.TempDir can be too long for a socket
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	p, socket := peer{image: filepath.Join(dir, "image")}, filepath.Join(dir, "socket")
	must(t, os.WriteFile(p.image, make([]byte, imageSize), 0o600))

	daemon := exec.CommandContext(t.Context(), "qemu-storage-daemon",
		"--blockdev", "driver=file,node-name=disk,discard=unmap,filename="+p.image,
		"--export", "type=vhost-user-blk,id=export,node-name=disk,writable=on,num-queues=2,addr.type=unix,addr.path="+socket)
	if err := daemon.Start(); err != nil {
		t.Fatalf("this test needs qemu-storage-daemon (Debian: qemu-system-common): %v", err)
	}
	t.Cleanup(func() { _ = daemon.Wait() })
	p.process = daemon.Process
	eventually(t, "qemu-storage-daemon to answer", func() bool {
		p.Disk, err = Dial(t.Context(), socket, options)
		return err == nil
	})
	t.Cleanup(p.Close)
	return p
}

func (p peer) contents(t *testing.T) []byte {
	t.Helper()
	data, err := os.ReadFile(p.image)
	must(t, err)
	return data
}

var everyWay = map[string]Options{
	"as Linux":    {},
	"polling":     {Poll: true},
	"plain rings": {Without: wire.FeatureIndirect | wire.FeatureEventIndex, WithoutProtocol: wire.ProtocolMemSlots},
}

func TestEveryRequestReachesThePeersImage(t *testing.T) {
	for name, options := range everyWay {
		t.Run(name, func(t *testing.T) {
			p := dialPeer(t, options)
			if p.Size() != imageSize || p.ReadOnly() {
				t.Fatalf("size %d, read-only %v", p.Size(), p.ReadOnly())
			}
			want := make([]byte, imageSize)
			written := want[blk.Sector : 3*blk.MiB]
			_, _ = rand.NewChaCha8([32]byte{}).Read(written)
			_, err := p.WriteAt(written, int64(blk.Sector))
			must(t, err)
			must(t, p.WriteZeroes(blk.MiB, 64*blk.KiB))
			clear(want[blk.MiB:][:64*blk.KiB])
			must(t, p.Discard(4*blk.MiB, blk.MiB))
			must(t, p.Flush())

			got := make([]byte, imageSize)
			_, err = p.ReadAt(got, 0)
			must(t, err)
			if !bytes.Equal(got, want) || !bytes.Equal(p.contents(t), want) {
				t.Error("the disk or its image differs from what was written")
			}
			if serial, err := p.Serial(); serial != "vhost_user_blk" || err != nil {
				t.Errorf("serial %q, %v", serial, err)
			}
			if _, err := p.ReadAt(got[:blk.Sector], int64(imageSize)); !errors.Is(err, ErrIO) {
				t.Errorf("a read past the end gave %v", err)
			}
		})
	}
}

// runFor runs a load until it has completed at least n requests, and adds up its windows.
func runFor(t *testing.T, q *Queue, load Load, n int64) (total Result) {
	t.Helper()
	run, err := q.Start(load)
	must(t, err)
	add := func() bool {
		w := run.Window()
		if w.Requests > 0 && (w.Mean <= 0 || w.Mean > w.Max || w.P50 > w.P99 || w.P99 > w.Max) {
			t.Errorf("latencies out of order: %+v", w)
		}
		total.Elapsed += w.Elapsed
		total.Requests += w.Requests
		total.Errors += w.Errors
		total.Bytes += w.Bytes
		return total.Requests >= n
	}
	eventually(t, fmt.Sprint(n, " requests"), add)
	must(t, run.Stop())
	add()
	return total
}

func TestLoadCoversItsRangeAndNoMore(t *testing.T) {
	const size = 4 * blk.KiB
	for name, options := range everyWay {
		t.Run(name, func(t *testing.T) {
			options.Queues = 2
			p := dialPeer(t, options)
			load := Load{Op: blk.Write, Depth: 32, Random: options.Poll, Offset: blk.MiB, Length: 64 * size}
			if options.Poll {
				load.Op, load.Writes = blk.Read, 1 // a read among them would zero a buffer
			}
			result := runFor(t, p.Queue(1), load, 2000)
			if result.Errors != 0 || result.Bytes != blk.Bytes(result.Requests)*size {
				t.Errorf("got %+v", result)
			}
			image := p.contents(t)
			for at := blk.Bytes(0); at < imageSize; at += size {
				written := !bytes.Equal(image[at:][:size], make([]byte, size))
				if written != (at >= load.Offset && at < load.Offset+load.Length) {
					t.Fatalf("block at %d: written is %v", at, written)
				}
			}
		})
	}
}

func TestLoadRunsNoFasterThanAsked(t *testing.T) {
	p := dialPeer(t, Options{})
	for _, load := range []Load{{Rate: 1000, Depth: 8}, {Think: time.Millisecond}} {
		result := runFor(t, p.Queue(0), load, 100)
		if limit := result.Elapsed.Milliseconds() + 1; result.Requests > limit {
			t.Errorf("%+v made %d requests in %v", load, result.Requests, result.Elapsed)
		}
	}
}

func TestLoadFlushesAsOftenAsAsked(t *testing.T) {
	p := dialPeer(t, Options{})
	result := runFor(t, p.Queue(0), Load{Op: blk.Write, BlockSize: blk.Sector, FlushEvery: 3}, 12)
	if flushes := result.Requests - int64(result.Bytes/blk.Sector); flushes != result.Requests/4 {
		t.Errorf("%d of %d requests were flushes", flushes, result.Requests)
	}
}

func TestHangUpEndsARun(t *testing.T) {
	p := dialPeer(t, Options{})
	run, err := p.Queue(0).Start(Load{Depth: 4})
	must(t, err)
	must(t, p.process.Kill())
	<-run.done
	if err := run.Stop(); !errors.Is(err, errHungUp) {
		t.Errorf("got %v", err)
	}
}

func TestASecondCompletionIsCaught(t *testing.T) {
	p := dialPeer(t, Options{})
	must(t, p.Flush())
	ring := p.Queue(0).Ring()
	ring.SetResult(1, ring.Result(0))
	ring.Used.Publish(2)
	if _, err := p.Queue(0).Reap(); err == nil {
		t.Error("it passed unnoticed")
	}
}
