package vhost

import (
	"bytes"
	"errors"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
)

func TestLoggingIsOfferedAndAWriteCacheSwitchIsNot(t *testing.T) {
	const configWCE, logAll, logSharedMemory = wire.Features(1 << 11), wire.Features(1 << 26), wire.Protocol(1 << 1)
	c := newHost(t, Config{}).connect()
	features, err := frontend.Get[wire.Features](c, wire.GetFeatures, nil)
	must(t, err)
	protocol, err := frontend.Get[wire.Protocol](c, wire.GetProtocolFeatures, nil)
	must(t, err)
	if features.Has(configWCE) || !features.Has(logAll) || !protocol.Has(logSharedMemory) {
		t.Errorf("features %#x, protocol features %#x", features, protocol)
	}
}

func TestFirecrackerNeedsOnlyConfig(t *testing.T) {
	g := newHost(t, Config{}).attach(frontend.Options{WithoutProtocol: ^wire.ProtocolConfig, Without: wire.FeatureIndirect})
	if g.Size() != volumeSize {
		t.Errorf("size %d", g.Size())
	}
	g.expectWorking()
}

func TestConfigIsAnsweredAtAnyLength(t *testing.T) {
	c := newHost(t, Config{Size: 0x0201 * blk.Sector, PhysicalBlock: 4096}).connect()
	// struct virtio_blk_config, by the offsets in Linux's virtio_blk.h.
	space := make([]byte, 512)
	for offset, value := range map[int][]byte{
		0:  {1, 2},        // capacity
		12: {126},         // seg_max
		20: {0, 2},        // blk_size stays 512 on a disk of 4096-byte blocks
		24: {3, 0, 8},     // physical_block_exp, min_io_size
		32: {1, 0, 0, 1},  // wce, num_queues
		36: {0, 0, 32, 0}, // max_discard_sectors
		40: {1},           // max_discard_seg
		44: {8},           // discard_sector_alignment
		48: {0, 0, 32, 0}, // max_write_zeroes_sectors
		52: {1},           // max_write_zeroes_seg
		56: {1},           // write_zeroes_may_unmap
	} {
		copy(space[offset:], value)
	}
	for _, asked := range []wire.ConfigRange{
		{Size: 8}, {Size: 57}, {Size: 60}, {Size: 96}, {Size: 256}, {Offset: 32, Size: 1}, {Offset: 200, Size: 8},
		{Offset: 0x100, Size: 60, Flags: 1}, // as Firecracker and Cloud Hypervisor have asked
	} {
		reply, err := c.Ask(wire.GetConfig, append(wire.Encode(asked), make([]byte, asked.Size)...))
		must(t, err)
		if want := append(wire.Encode(asked), space[asked.Offset%0x100:][:asked.Size]...); !bytes.Equal(reply.Payload, want) {
			t.Errorf("%+v:\n got %v\nwant %v", asked, reply.Payload, want)
		}
	}
}

func TestWritingTheConfigIsRefusedAndHarmless(t *testing.T) {
	g := newHost(t, Config{}).attach(frontend.Options{})
	if g.Conn().Tell(wire.SetConfig, append(wire.Encode(wire.ConfigRange{Offset: 32, Size: 1}), 0)) == nil {
		t.Error("it was acknowledged")
	}
	g.expectWorking()
}

func TestResizeReachesTheGuest(t *testing.T) {
	h := newHost(t, Config{Size: volumeSize / 4})
	g := h.attach(frontend.Options{})
	h.server.Resize(volumeSize / 2)
	eventually(t, "the new size", func() bool { return g.Size() == volumeSize/2 })
	g.read(volumeSize/2 - block)
	g.expect(volumeSize/2 - block)
}

// listen gives the server a new back-end channel, and returns whether it has been used.
func (g *guest) listen() (notified func() bool) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must(g.t, err)
	g.t.Cleanup(func() { must(g.t, errors.Join(unix.Close(pair[0]), unix.Close(pair[1]))) })
	g.tell(wire.SetBackendReqFD, nil, pair[1])
	return func() bool { return isReady(pair[0], unix.POLLIN) }
}

func TestResizeOfAPausedGuestWaitsForItToResume(t *testing.T) {
	h := newHost(t, Config{Size: volumeSize / 2})
	g := h.attach(frontend.Options{})
	notified := g.listen()
	must(t, g.Reset(8))
	_, err := g.Pause()
	must(t, err)
	h.server.Resize(volumeSize)
	if notified() {
		t.Error("a message came before the resize, or while the device was suspended")
	}
	must(t, g.Resume())
	if !notified() {
		t.Error("the news never came")
	}
}

func TestFrontEndThatHasNotReadTheSizeIsToldTo(t *testing.T) {
	g := newHost(t, Config{}).attach(frontend.Options{WithoutProtocol: wire.ProtocolConfig | wire.ProtocolBackendReq})
	notified := g.listen()
	must(t, g.Reset(8))
	if !notified() {
		t.Error("it would miss a resize that happened while it was away")
	}
}

func TestSecondFrontEndIsRefused(t *testing.T) {
	h := newHost(t, Config{})
	h.connect() // silent, so it keeps nobody out
	g, second := h.attach(frontend.Options{}), h.connect()
	must(t, second.Tell(wire.SetOwner, nil))
	h.expectHangUp(second, "another front end is attached")
	g.expectWorking()
}

func TestConnectionsAreLimited(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	for range maxConnections - 1 {
		h.connect()
	}
	h.expectHangUp(h.connect(), "too many")
	g.expectWorking()
}

func TestAttachMayRefuse(t *testing.T) {
	h := newHost(t, Config{Attach: func(net.Conn) (func(), error) { return nil, errors.New("a restore is writing") }})
	c := h.connect()
	must(t, c.Tell(wire.SetOwner, nil))
	h.expectHangUp(c, "a restore is writing")
}

func TestNextFrontEndWaitsForTheLastOnesWrites(t *testing.T) {
	var attaches, detaches atomic.Int32
	h := newHost(t, Config{Attach: func(net.Conn) (func(), error) {
		attaches.Add(1)
		return func() { detaches.Add(1) }, nil
	}})
	g := h.attach(frontend.Options{})
	h.locked(func() { h.holding, h.started = true, true })
	must(t, g.Add(frontend.Request{Op: blk.Write, Data: g.alloc(block)}))
	g.Kick()
	h.awaitHeld(0)
	g.Conn().Close()
	eventually(t, "the hang-up to be seen", h.wasRecalled)

	next, answered := h.connect(), make(chan error, 1)
	go func() {
		_, err := next.Config()
		answered <- err
	}()
	h.settle()
	if attaches.Load() != 1 || detaches.Load() != 0 {
		t.Fatal("the volume changed hands while a write was at the disk")
	}
	h.release()
	must(t, await(t, "the next front end's turn", answered))
	if attaches.Load() != 2 || detaches.Load() != 1 || g.Ring().Used.Index() != 0 {
		t.Errorf("%d attaches, %d detaches, used index %d", attaches.Load(), detaches.Load(), g.Ring().Used.Index())
	}
}

func TestCloseCompletesWhatItTook(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	h.connect()
	h.locked(func() { h.holding, h.started = true, true })
	g.read(0, block)
	h.awaitHeld(0, block)
	closed := make(chan struct{})
	go func() {
		h.server.Close()
		close(closed)
	}()
	eventually(t, "the stop to begin", h.wasRecalled)
	g.read(2 * block)
	h.release()
	await(t, "Close", closed)
	g.expect(0, block)
	if len(h.history()) != 2 || strings.Contains(h.log.String(), "warn") {
		t.Errorf("the disk saw %+v, and the log says\n%s", h.history(), h.log.String())
	}
}

func TestBadMessageEndsTheConnectionAndIsNamed(t *testing.T) {
	d, eventfd, first := newDIMM(t, 0), newEventfd(t, 0), wire.Encode(wire.VringFile(0))
	page, file := uint64(pageSize), []int{d.File()}
	huge := newDIMM(t, 1)
	must(t, unix.Ftruncate(huge.File(), maxMemory))
	for reason, m := range map[string]wire.Message{
		"message 19 is not supported": {Code: 19},
		"and the limit is 4096":       {Code: wire.SetOwner, Payload: make([]byte, wire.MaxPayload+1)},
		"more than 32 descriptors":    {Code: wire.SetOwner, Files: slices.Repeat(file, wire.MaxFiles+1)},
		"has 4 bytes and needs 8":     {Code: wire.SetFeatures, Payload: make([]byte, 4)},
		"SET_LOG_BASE: shared memory": {Code: wire.SetLogBase, Payload: wire.Encode(wire.Log{Size: 2 * page}), Files: file},
		"packed rings":                {Code: wire.SetFeatures, Payload: wire.Encode(wire.FeaturePackedRing)},
		"0x4 are not offered":         {Code: wire.SetProtocolFeatures, Payload: wire.Encode(uint64(4))},
		"no queue 256":                {Code: wire.SetVringBase, Payload: state(256, 0)},
		"up to 32768, not 0":          {Code: wire.SetVringNum, Payload: state(0, 0)},
		"up to 32768, not 100":        {Code: wire.SetVringNum, Payload: state(0, 100)},
		"up to 32768, not 65536":      {Code: wire.SetVringNum, Payload: state(0, 65536)},
		"does not fit the in-flight":  {Code: wire.SetVringNum, Payload: state(0, 512)},
		"needs a kick descriptor":     {Code: wire.SetVringKick, Payload: wire.Encode(wire.NoFile)},
		"KICK: the descriptor is not": {Code: wire.SetVringKick, Payload: first, Files: file},
		"CALL: the descriptor is not": {Code: wire.SetVringCall, Payload: first, Files: file},
		"came with 2 descriptors":     {Code: wire.SetVringCall, Payload: first, Files: []int{eventfd, eventfd}},
		"of a file that has":          {Code: wire.AddMemReg, Payload: single(wire.Region{Size: page, Offset: 1}), Files: file},
		"cannot map 0 bytes":          {Code: wire.AddMemReg, Payload: single(wire.Region{}), Files: file},
		"map shared memory":           {Code: wire.AddMemReg, Payload: single(wire.Region{Size: page}), Files: []int{eventfd}},
		"past the last address":       {Code: wire.AddMemReg, Payload: single(wire.Region{Guest: 1<<64 - 1, Size: page}), Files: file},
		"overlap":                     {Code: wire.SetMemTable, Payload: memTable(d.Region(), d.Region()), Files: []int{d.File(), d.File()}},
		"more than 16 TiB":            {Code: wire.AddMemReg, Payload: single(wire.Region{Guest: 1 << 50, Size: maxMemory}), Files: []int{huge.File()}},
		"there is no region":          {Code: wire.RemMemReg, Payload: single(d.Region())},
		"cannot track 257 queues":     {Code: wire.GetInflightFD, Payload: wire.Encode(wire.Inflight{Queues: 257, QueueSize: 8})},
		"has 8 bytes and needs 192":   {Code: wire.SetInflightFD, Payload: wire.Encode(wire.Inflight{Size: 8, Queues: 1, QueueSize: 8}), Files: file},
	} {
		t.Run(reason, func(t *testing.T) {
			h := newHost(t, Config{})
			c := h.attach(frontend.Options{}).Conn()
			if c.Tell(m.Code, m.Payload, m.Files...) == nil {
				t.Error("it was acknowledged")
			}
			h.expectHangUp(c, reason)
		})
	}
}

func TestAnotherProtocolIsNamed(t *testing.T) {
	h := newHost(t, Config{})
	socket, err := net.Dial("unix", h.path)
	must(t, err)
	defer socket.Close()
	_, err = socket.Write([]byte("GET /v1/status HTTP/1.1\r\n\r\n"))
	must(t, err)
	eventually(t, "the complaint", func() bool { return strings.Contains(h.log.String(), "the right socket") })
}

// footprint is what a connection could leak.
type footprint struct{ descriptors, mappings, goroutines int }

func measure(t testing.TB) footprint {
	descriptors, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	maps, err := os.ReadFile("/proc/self/maps")
	must(t, err)
	return footprint{len(descriptors), bytes.Count(maps, []byte("/memfd:")), runtime.NumGoroutine()}
}

func (f footprint) within(limit footprint) bool {
	return f.descriptors <= limit.descriptors && f.mappings <= limit.mappings && f.goroutines <= limit.goroutines
}

func TestThousandAttachesLeakNothing(t *testing.T) {
	h := newHost(t, Config{})
	ways := []func(g *guest){
		(*guest).expectWorking,
		func(g *guest) { g.read(blocks(8)...) }, // leaves with requests in flight
		func(g *guest) { must(t, g.Reset(8)) },
		func(g *guest) { g.unplug(g.Memory()) },
		func(g *guest) {
			_ = g.Conn().Tell(wire.SetVringCall, wire.Encode(wire.VringFile(0)), g.Memory().File())
		},
	}
	before := measure(t)
	for i := range 1000 {
		g := h.attach(frontend.Options{Queues: 2, QueueSize: 8})
		ways[i%len(ways)](g)
		g.Close()
	}
	defer func() { t.Logf("before %+v, after %+v", before, measure(t)) }()
	eventually(t, "everything to be released", func() bool { return measure(t).within(before) })
}
