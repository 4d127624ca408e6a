package device

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ncw/directio"
	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/async"
	"flubber/internal/testkit/slowfile"
	"flubber/tapdisk"
)

// waitLimit is how long a test waits for what must happen.
const waitLimit = time.Minute

func TestMain(m *testing.M) {
	// These are defaults, for a property with over a hundred subtests. The race detector
	// makes each run several times dearer, so make test also runs them without it.
	_ = flag.Set("rapid.checks", "3")
	if build, _ := debug.ReadBuildInfo(); slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		_, _ = flag.Set("rapid.checks", "1"), flag.Set("power-runs", "100")
	}
	if path := os.Getenv(victimPath); path != "" {
		writeUntilKilled(path, os.Getenv(victimEngine))
	}
	m.Run()
}

// failer is what *testing.T and *rapid.T have in common.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

func check(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want an error with %q", err, words)
	}
}

func refusedQueue() (async.Queue, error) { return nil, unix.EPERM }

var engines = map[string][]func() (async.Queue, error){
	"io_uring": {async.NewUring},
	"aio":      {refusedQueue, async.NewAIO},
	"threads":  {refusedQueue, refusedQueue},
}

// host is a disk with the real scheduler on its real thread.
type host struct {
	t    failer
	loop *tapdisk.Loop
	disk *Disk
}

type setup struct {
	engine    string // empty is the product's own choice
	scheduler tapdisk.Config
	options   Options
}

func newHost(t failer, s setup) *host {
	loop, err := tapdisk.Start(s.scheduler)
	check(t, err)
	t.Cleanup(loop.Close)
	h := &host{t: t, loop: loop, disk: NewDisk(loop, s.options)}
	t.Cleanup(h.disk.Close)
	if s.engine != "" {
		h.disk.queues = engines[s.engine]
		if s.engine == "threads" {
			h.disk.batches = nil
		}
		if refused := h.disk.startKernel(); h.disk.kernel == nil && s.engine != "threads" {
			t.Fatalf("this kernel refuses %s: %v", s.engine, refused)
		}
	}
	return h
}

func (h *host) open(spec Spec) *Volume {
	h.t.Helper()
	v, err := h.disk.Open(context.Background(), spec)
	check(h.t, err)
	h.t.Cleanup(func() { _ = v.Close() }) // some tests break the disk
	return v
}

// guest sends one VM's requests to one volume.
type guest struct {
	*host
	vm   blk.VMID
	port blk.Port
}

func (h *host) guest(v *Volume) guest {
	var vm blk.VMID
	h.call(func(now blk.Time, s *tapdisk.Scheduler) {
		vm = s.AddVM(now, blk.SLO{IOPS: 10000, Latency: 20 * time.Millisecond})
	})
	return guest{h, vm, h.loop.Port(vm, v.Blk(), nil)}
}

func (g guest) leave() { g.call(func(now blk.Time, s *tapdisk.Scheduler) { s.RemoveVM(now, g.vm) }) }

func (h *host) configure(c tapdisk.Config) {
	h.call(func(now blk.Time, s *tapdisk.Scheduler) { s.Configure(now, c) })
}

func (h *host) call(f func(blk.Time, *tapdisk.Scheduler)) {
	check(h.t, h.loop.Call(context.Background(), f))
}

type sourceFunc func(error)

func (f sourceFunc) Complete(_ *blk.Request, err error) { f(err) }

// job is a request and who sends it.
type job struct {
	guest guest
	blk.IO
}

// start submits the jobs at one instant.
func (h *host) start(jobs ...job) (wait func() []error) {
	errs, done := make([]error, len(jobs)), make(chan struct{}, len(jobs))
	h.loop.Do(func() {
		for i, j := range jobs {
			j.guest.port.Submit(&blk.Request{IO: j.IO, Source: sourceFunc(func(err error) {
				errs[i] = err
				done <- struct{}{}
			})})
		}
	})
	return func() []error {
		for range jobs {
			receive(done)
		}
		return errs
	}
}

// receive panics when it times out, since cleaning up would hang too.
func receive[T any](c <-chan T) T {
	select {
	case v := <-c:
		return v
	case <-time.After(waitLimit):
		panic("waited too long")
	}
}

func (g guest) do(io blk.IO) error { return g.start(job{g, io})()[0] }

func (g guest) read(offset, n blk.Bytes) []byte {
	g.t.Helper()
	data := directio.AlignedBlock(int(n))
	check(g.t, g.do(transfer(blk.Read, offset, data)))
	return data
}

func transfer(op blk.Op, offset blk.Bytes, data []byte) blk.IO {
	return blk.IO{Op: op, Offset: offset, Length: blk.Bytes(len(data)), Data: [][]byte{data}}
}

var noisePool = func() []byte {
	pool := make([]byte, 16*blk.MiB)
	_, _ = rand.NewChaCha8([32]byte{}).Read(pool)
	return pool
}()

// noise returns an aligned buffer of up to 8 MiB, whose content depends on the seed.
func noise(seed uint64, n blk.Bytes) []byte {
	data := directio.AlignedBlock(int(n))
	copy(data, noisePool[seed*2654435761%uint64(8*blk.MiB):])
	return data
}

func wantBytes(t failer, what string, got, want []byte) {
	t.Helper()
	if string(got) == string(want) {
		return
	}
	i := 0
	for i < min(len(got), len(want)) && got[i] == want[i] {
		i++
	}
	t.Fatalf("%s: %d bytes differ from the %d expected at byte %d", what, len(got), len(want), i)
}

func run(t failer, name string, args ...string) string {
	t.Helper()
	output, err := exec.Command(name, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", name, strings.Join(args, " "), err, output)
	}
	return strings.TrimSpace(string(output))
}

// Where tests put their files. /tmp can be either.
const onDisk, onTmpfs = "/var/tmp", "/dev/shm"

func newDir(t failer, under string) string {
	dir, err := os.MkdirTemp(under, "flubber-device-")
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func newImage(t failer, under string, size blk.Bytes) string {
	path := filepath.Join(newDir(t, under), "image")
	check(t, os.WriteFile(path, nil, 0o600))
	check(t, os.Truncate(path, int64(size)))
	return path
}

func newLoop(t failer, image string, sector blk.Bytes, options ...string) string {
	path := run(t, "losetup", append(options, "--find", "--show", "--sector-size", fmt.Sprint(sector), image)...)
	t.Cleanup(func() { run(t, "losetup", "--detach", path) })
	return path
}

// newFileSystem mounts a fresh ext4 on a device.
func newFileSystem(t failer, device string, options ...string) string {
	dir := newDir(t, onDisk)
	run(t, "mkfs.ext4", "-q", "-m0", "-b4096", device)
	check(t, unix.Mount(device, dir, "ext4", 0, strings.Join(options, ",")))
	t.Cleanup(func() { check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func newSlowFile(t failer, o slowfile.Options) *slowfile.Disk {
	disk, err := slowfile.Mount(newDir(t, onDisk), o)
	check(t, err)
	t.Cleanup(func() { check(t, disk.Close()) })
	return disk
}

// overwrite puts data in a file or device, behind the package's back.
func overwrite(t failer, path string, offset blk.Bytes, data []byte) {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	check(t, err)
	_, err = file.WriteAt(data, int64(offset))
	check(t, err)
	check(t, file.Close())
}

func contents(t failer, path string) []byte {
	data, err := os.ReadFile(path)
	check(t, err)
	return data
}
