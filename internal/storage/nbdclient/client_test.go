package nbdclient

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/testkit/nbdtest"
	"flubber/internal/testkit/testpki"
)

func TestClientHonoursTheServersLimits(t *testing.T) {
	const size, start = 256 * blk.KiB, 512
	strict := []string{"--filter=blocksize-policy", "blocksize-error-policy=error", "blocksize-minimum=4096", "blocksize-maximum=16384"}
	for name, args := range map[string][]string{
		"no limits":        nil,
		"4K blocks":        strict,
		"no FUA or zeroes": append([]string{"--filter=nozero", "--filter=fua"}, strict...),
		"padded greeting":  {"--mask-handshake=1"},
	} {
		t.Run(name, func(t *testing.T) {
			server := nbdtest.StartNbdkit(t, start+size+3584, args...)
			u, err := dial(t, nbdtest.UnixURI(server.Socket), Options{Offset: start})
			nbdtest.Must(t, err)
			model, random := make([]byte, size), rand.New(rand.NewPCG(1, 2))
			for i := range 200 {
				grain := []blk.Bytes{1, 512}[i%2]
				length := (1 + blk.Bytes(random.IntN([]int{4096, 70000}[i/2%2]))/grain) * grain
				offset := blk.Bytes(random.Int64N(int64(size-length))) / grain * grain
				place := model[offset:][:length]
				io := blk.IO{Op: blk.Op(random.IntN(int(blk.Ops))), Offset: offset, Length: length}
				switch io.Op {
				case blk.Write:
					copy(place, nbdtest.Noise(byte(i), length))
					io = transfer(blk.Write, offset, place)
				case blk.WriteZeroes:
					clear(place)
				case blk.Discard:
					nbdtest.Must(t, u.run(io))
					copy(place, u.read(offset, length)) // a trim may leave anything within its range
					continue
				default:
					if !bytes.Equal(u.read(offset, length), place) {
						t.Fatalf("step %d: %d bytes at %d differ", i, length, offset)
					}
					continue
				}
				io.FUA = i%16 == 0
				nbdtest.Must(t, u.run(io))
			}
			if !bytes.Equal(server.Stored(), slices.Concat(make([]byte, start), model, make([]byte, 3584))) {
				t.Error("the image differs from the model")
			}
		})
	}
}

func TestWritesToOneBlockDoNotUndoEachOther(t *testing.T) {
	server := nbdtest.StartNbdkit(t, 64*blk.KiB, "--filter=blocksize-policy", "blocksize-error-policy=error", "blocksize-minimum=4096")
	u, data := use(t, nbdtest.UnixURI(server.Socket)), nbdtest.Noise(1, 64*blk.KiB)
	var waits []func() error
	for at := blk.Bytes(0); at < 64*blk.KiB; at += blk.Sector {
		waits = append(waits, u.begin(&blk.Command{IO: transfer(blk.Write, at, data[at:][:blk.Sector])}))
	}
	for _, wait := range waits {
		nbdtest.Must(t, wait())
	}
	if !bytes.Equal(server.Stored(), data) {
		t.Error("a sector was lost")
	}
}

func TestClientPipelines(t *testing.T) {
	h := newHost(t)
	u := use(t, nbdtest.UnixURI(h.guestSocket))
	h.port.HoldAll(nbdtest.Started)
	var waits []func() error
	for at := range blk.Bytes(2 * maxInFlight) {
		waits = append(waits, u.begin(&blk.Command{IO: transfer(blk.Read, at, make([]byte, 512))}))
	}
	h.port.AwaitHolding(t, maxInFlight)
	h.port.Release()
	for i, wait := range waits {
		nbdtest.Must(t, wait())
		if got := h.port.Requests()[i].Offset; got != blk.Bytes(i) {
			t.Fatalf("request %d overtook %d", got, i)
		}
	}
}

func TestDMClockCountsCrossTheWire(t *testing.T) {
	h := newHost(t)
	u := use(t, nbdtest.UnixURI(h.guestSocket))
	// The test's port says that it served the floor whenever ρ is not zero.
	for i, sent := range []blk.Service{{Requests: 7, Reserved: 3, Bytes: 5 * blk.GiB}, {Requests: 1}} {
		c := &blk.Command{IO: transfer(blk.Write, 0, nbdtest.Noise(1, 512)), Elsewhere: sent}
		nbdtest.Must(t, u.begin(c)())
		if got := h.port.Requests()[i].Elsewhere; got != sent || c.Reserved != (sent.Reserved > 0) {
			t.Errorf("sent %+v; the server got %+v and the phase came back as %v", sent, got, c.Reserved)
		}
	}
}

func TestServerErrorsReachTheirCommand(t *testing.T) {
	h := newHost(t)
	u := use(t, nbdtest.UnixURI(h.guestSocket))
	h.port.On(func() {
		h.port.Fail = func(r *blk.Request) error { return map[blk.Bytes]error{1: syscall.ENOSPC, 2: syscall.EIO}[r.Offset] }
	})
	if err := u.run(transfer(blk.Write, 1, nbdtest.Noise(1, 512))); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("the write ended with %v", err)
	}
	if err := u.run(transfer(blk.Read, 2, make([]byte, 512))); !errors.Is(err, syscall.EIO) {
		t.Errorf("the read ended with %v", err)
	}
	u.write(0, nbdtest.Noise(1, 512))
	nbdtest.Must(t, u.flush())
}

func TestReadOnlyExport(t *testing.T) {
	u := use(t, nbdtest.UnixURI(nbdtest.StartNbdkit(t, blk.MiB, "--readonly").Socket))
	if err := u.run(transfer(blk.Write, 0, nbdtest.Noise(1, 512))); !u.ReadOnly() || !errors.Is(err, syscall.EROFS) {
		t.Errorf("ReadOnly is %v and a write ended with %v", u.ReadOnly(), err)
	}
	nbdtest.Must(t, u.flush())
}

func TestShrunkenGuestMemoryFailsOnlyItsCommand(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "memory"))
	nbdtest.Must(t, err)
	defer file.Close()
	memory, err := unix.Mmap(int(file.Fd()), 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	nbdtest.Must(t, err)
	defer func() { nbdtest.Must(t, unix.Munmap(memory)) }()

	u := use(t, nbdtest.UnixURI(newHost(t).guestSocket))
	for _, op := range []blk.Op{blk.Read, blk.Write} {
		if err := u.run(transfer(op, 0, memory)); !errors.Is(err, syscall.EFAULT) {
			t.Errorf("the %v ended with %v", op, err)
		}
	}
	u.read(0, 512)
}

func TestGrowLearnsANewSizeWithoutLeavingTheServerAlone(t *testing.T) {
	server := nbdtest.StartNbdkit(t, blk.MiB)
	u := use(t, nbdtest.UnixURI(server.Socket))
	u.write(0, nbdtest.Noise(1, 512))
	nbdtest.Must(t, os.Truncate(server.Image, 2<<20))
	if size, err := u.Grow(t.Context(), 2*blk.MiB); size != 2*blk.MiB || err != nil {
		t.Fatalf("the size is %d, %v", size, err)
	}
	u.write(blk.MiB, nbdtest.Noise(2, 512))
}

func TestDialNamesTheCause(t *testing.T) {
	h := newHost(t)
	for uri, want := range map[string]string{
		nbdtest.UnixURI(h.dir + "/missing"):                                   "no such file",
		"nbd+unix:///b?socket=" + h.backSocket:                                `there is no volume "b"`,
		"nbds+unix:///a?socket=" + h.backSocket:                               "does not use TLS",
		nbdtest.UnixURI(nbdtest.StartNbdkit(t, blk.MiB, "--oldstyle").Socket): "fixed newstyle",
	} {
		if _, err := dial(t, uri, Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", uri, err, want)
		}
	}
}

func TestClientSpeaksTLSToNbdkit(t *testing.T) {
	authority := testpki.New(t)
	server := nbdtest.StartNbdkit(t, blk.MiB, "--tls=require", "--tls-verify-peer", "--tls-certificates="+authority.Server(t.TempDir()))
	u := use(t, fmt.Sprintf("nbds+unix:///?socket=%s&tls-certificates=%s", server.Socket, authority.Client(t.TempDir(), "one")))
	u.write(0, nbdtest.Noise(1, blk.MiB))
	server.Restart()
	if !bytes.Equal(u.read(0, blk.MiB), nbdtest.Noise(1, blk.MiB)) || !bytes.Equal(server.Stored(), nbdtest.Noise(1, blk.MiB)) {
		t.Error("the image differs")
	}
}
