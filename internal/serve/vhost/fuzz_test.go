package vhost

import (
	"io"
	"net"
	"slices"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
)

// The fuzzers' guest has two regions of half of benchMemory each. Its ring of
// fuzzRing entries and its requests lie at the start, where short inputs reach.
const (
	benchMemory = 8192
	fuzzRing    = 8
	fuzzSectors = 16

	availableAt = fuzzRing * wire.DescriptorSize
	headersAt   = 160
	tableAt     = 256
	usedAt      = 3072
)

// bench is a ring with no thread and no socket: the test turns it by hand.
type bench struct {
	blk.Port // what is not defined below must not be called
	t        testing.TB
	memory   []byte
	ring     *ring
	pending  []*blk.Request
}

func newBench(t testing.TB, contents []byte, size int, features wire.Features) *bench {
	b := &bench{t: t, memory: make([]byte, benchMemory)}
	copy(b.memory, contents)
	d := newDevice(newVolume(Config{Port: b, Size: fuzzSectors * blk.Sector}), func(error) {})
	d.access = fullAccess
	for start := 0; start < benchMemory; start += benchMemory / 2 {
		place := wire.Region{Guest: wire.GuestAddress(start), User: wire.UserAddress(start), Size: benchMemory / 2}
		d.memory = append(d.memory, &region{Region: place, mapping: mapping{data: b.memory[start:][:place.Size]}})
	}
	shared, err := d.memory.ring(wire.VringAddr{Available: wire.UserAddress(size * wire.DescriptorSize), Used: usedAt}, size)
	must(t, err)
	b.ring = &ring{
		device: d, size: size, features: features, shared: shared, watch: idleWatch{},
		ledger: &ledger{data: make([]byte, ledgerSize(uint16(size))), size: size}, stopped: make(chan struct{}),
	}
	d.rings = []*ring{b.ring}
	return b
}

type idleWatch struct{}

func (idleWatch) Wake()         {}
func (idleWatch) Writable(bool) {}
func (idleWatch) Close()        {}

// Submit checks what blk.Request promises the scheduler.
func (b *bench) Submit(r *blk.Request) {
	inside := r.Offset >= 0 && r.Length >= 0 && r.Offset+r.Length <= fuzzSectors*blk.Sector
	moved := buffers(r.Data).length()
	if !inside || r.Length%blk.Sector != 0 || (r.Length == 0) != (r.Op == blk.Flush) ||
		r.Op.Transfers() && moved != r.Length || !r.Op.Transfers() && r.Data != nil || len(r.Data) > blk.MaxSegments {
		b.t.Fatalf("submitted %v of %d bytes at %d with %d bytes of data", r.Op, r.Length, r.Offset, moved)
	}
	for _, buffer := range r.Data {
		if uintptr(unsafe.Pointer(&buffer[0]))-uintptr(unsafe.Pointer(&b.memory[0])) > uintptr(benchMemory-len(buffer)) {
			b.t.Fatal("submitted a buffer outside guest memory")
		}
	}
	if b.pending = append(b.pending, r); len(b.pending) > b.ring.size {
		b.t.Fatal("took more requests than the ring holds")
	}
}

// Cancel finds that every request has begun.
func (*bench) Cancel(func(*blk.Request) bool) {}

func (*bench) Now() blk.Time { return 0 }

// complete ends the requests, last first.
func (b *bench) complete() {
	for _, r := range slices.Backward(b.pending) {
		r.Source.Complete(r, nil)
	}
	b.pending = nil
}

func (b *bench) stop() {
	b.ring.device.stop(drainAlways, []*ring{b.ring})
	for range b.ring.size + 1 {
		select {
		case <-b.ring.stopped:
			return
		default:
			b.complete()
			b.ring.Poll(false)
		}
	}
	b.t.Fatal("the ring does not stop")
}

// seedMemory returns guest memory with one request of the given type in the ring.
func seedMemory(kind wire.RequestType, data wire.Descriptor, indirect bool) []byte {
	memory := make([]byte, tableAt+3*wire.DescriptorSize)
	header, span := wire.NewRequestHeader(kind, 1), wire.NewRange(2, 3, 0)
	copy(memory[headersAt:], append(header[:], span[:]...))
	chain := []wire.Descriptor{{Address: headersAt, Length: 16}, data, {Address: tableAt - 1, Length: 1, Flags: wire.Writable}}
	if indirect {
		chain = []wire.Descriptor{{Address: tableAt, Length: uint32(len(frontend.Link(memory[tableAt:], chain))), Flags: wire.Indirect}}
	}
	frontend.Link(memory, chain)
	wire.Half(memory[availableAt:]).Publish(1)
	return memory
}

func FuzzDescriptorChains(f *testing.F) {
	const across = benchMemory/2 - 100
	for _, indirect := range []bool{false, true} {
		for kind, data := range map[wire.RequestType]wire.Descriptor{
			wire.TypeRead:        {Address: across, Length: 512, Flags: wire.Writable},
			wire.TypeWrite:       {Address: across, Length: 1024},
			wire.TypeFlush:       {},
			wire.TypeSerial:      {Address: across, Length: 20, Flags: wire.Writable},
			wire.TypeDiscard:     {Address: headersAt + 16, Length: 16},
			wire.TypeWriteZeroes: {Address: headersAt + 16, Length: 16},
		} {
			f.Add(seedMemory(kind, data, indirect), []byte{}, indirect)
		}
	}
	f.Add(seedMemory(wire.TypeFlush, wire.Descriptor{}, false), []byte{versionField: ledgerVersion, ledgerHeader: 1}, true)

	f.Fuzz(func(t *testing.T, memory, ledger []byte, eventIndex bool) {
		features := wire.FeatureFlush
		if eventIndex {
			features = wire.FeatureEventIndex
		}
		b := newBench(t, memory, fuzzRing, features)
		copy(b.ring.ledger.data, ledger)
		if b.ring.open(origin{}) != nil {
			return
		}
		for range 3 {
			b.ring.Poll(true)
			b.complete()
			b.ring.Rest()
		}
		b.stop()
		if d := b.ring.device; d.active != 0 || !d.abandoned && b.ring.nextUsed != b.ring.nextAvailable {
			t.Fatalf("%d requests are active; took up to %d and completed up to %d", d.active, b.ring.nextAvailable, b.ring.nextUsed)
		}
	})
}

// A script is a series of steps: a byte that picks descriptors, a byte that
// gives a length, and that many bytes to send with those descriptors.
const (
	withNothing byte = iota
	withMemory
	withEventfd
	withTwoFiles
	fileChoices
)

func step(files byte, code wire.Code, payload []byte) []byte {
	m := wire.Message{Code: code, Flags: wire.NeedReply, Payload: payload}
	return append([]byte{files, byte(len(m.Bytes()))}, m.Bytes()...)
}

func FuzzMessages(f *testing.F) {
	whole, first := wire.Region{Size: benchMemory / 2}, wire.Encode(wire.VringFile(0))
	shape := wire.Inflight{Size: 1024, Offset: benchMemory / 2, Queues: 1, QueueSize: fuzzRing}
	greet := slices.Concat(
		step(withNothing, wire.GetFeatures, nil),
		step(withNothing, wire.SetProtocolFeatures, wire.Encode(offeredProtocol)),
		step(withNothing, wire.SetFeatures, wire.Encode(wire.FeatureProtocol|wire.FeatureEventIndex)),
		step(withNothing, wire.GetConfig, wire.Encode(wire.ConfigRange{Size: 60})),
	)
	start := slices.Concat(
		step(withNothing, wire.SetVringNum, state(0, fuzzRing)),
		step(withNothing, wire.SetVringBase, state(0, 0)),
		step(withNothing, wire.SetVringAddr, wire.Encode(wire.VringAddr{Available: availableAt, Used: usedAt})),
		step(withEventfd, wire.SetVringKick, first),
		step(withEventfd, wire.SetVringCall, first),
		step(withNothing, wire.SetVringEnable, state(0, 1)),
	)
	plug, stop := step(withMemory, wire.AddMemReg, single(whole)), step(withNothing, wire.GetVringBase, state(0, 0))
	f.Add(slices.Concat(greet, plug, step(withNothing, wire.GetInflightFD, wire.Encode(shape)), start, stop, start))
	f.Add(slices.Concat(greet, plug, step(withMemory, wire.SetInflightFD, wire.Encode(shape)), start, step(withNothing, wire.ResetOwner, nil)))
	f.Add(slices.Concat(greet, plug, start, step(withNothing, wire.RemMemReg, single(whole)), plug, stop))
	f.Add(slices.Concat(step(withNothing, wire.SetFeatures, wire.Encode(wire.FeatureVersion1)),
		step(withTwoFiles, wire.SetMemTable, memTable(whole, wire.Region{Guest: 1 << 20, Size: 1})), start))
	f.Add(slices.Concat(greet, step(withEventfd, wire.SetBackendReqFD, nil), step(withEventfd, wire.SetVringErr, first)))

	h, eventfd := newHost(f, Config{}), newEventfd(f, 0)
	memory, err := frontend.NewMemory(0, benchMemory)
	must(f, err)
	f.Cleanup(memory.Close)
	contents, err := memory.Alloc(benchMemory)
	must(f, err)
	files := [fileChoices][]int{withMemory: {memory.File()}, withEventfd: {eventfd}, withTwoFiles: {memory.File(), memory.File()}}

	f.Fuzz(func(t *testing.T, script []byte) {
		clear(contents)
		copy(contents, seedMemory(wire.TypeWrite, wire.Descriptor{Address: 1024, Length: 512}, true))
		before := measure(t)
		play(t, h.path, script, files)
		eventually(t, "the connection to be released", func() bool { return measure(t).within(before) })
		h.locked(func() { h.seen = nil })
		h.log.reset()
	})
}

// play sends a script and waits for the server to hang up in turn.
func play(t *testing.T, path string, script []byte, files [fileChoices][]int) {
	socket, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path})
	must(t, err)
	defer socket.Close()
	hungUp := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, socket)
		close(hungUp)
	}()
	for len(script) > 2 && err == nil {
		var rights []byte
		if chosen := files[script[0]%fileChoices]; chosen != nil {
			rights = unix.UnixRights(chosen...)
		}
		data := script[2:min(len(script), 2+int(script[1]))]
		_, _, err = socket.WriteMsgUnix(data, rights, nil)
		script = script[2+len(data):]
	}
	_ = socket.CloseWrite()
	await(t, "the server to hang up", hungUp)
}
