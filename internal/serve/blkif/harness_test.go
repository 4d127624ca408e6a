package blkif

import (
	"fmt"
	"maps"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"flubber/blk"
	"flubber/internal/serve/blkif/xendev"
	"flubber/internal/serve/blkif/xenstore"
	"flubber/internal/storage/health"
	"flubber/internal/testkit/fakestore"
	"flubber/tapdisk"
)

const timeout = time.Minute

func waitFor(t *testing.T, what string, done func() bool) {
	t.Helper()
	for began := time.Now(); !done(); time.Sleep(time.Millisecond) {
		if time.Since(began) > timeout {
			t.Fatalf("waited %v for %s", timeout, what)
		}
	}
}

// dom0 is a Host with a Backend and one volume, db, on a real disk thread. The test plays xl and the script.
type dom0 struct {
	fakestore.Store
	t         *testing.T
	runDir    string
	noBlkback bool
	domains   sync.Map // *domain by xendev.Domain

	disk     *platter
	volume   Volume
	attached atomic.Int32
	backend  *Backend
	export   *Export
}

// xen is the Host's face of a dom0.
type xen struct{ *dom0 }

func (x xen) Store() (*xenstore.Client, error) { return x.Connect(), nil }
func (x xen) HasBlkback() bool                 { return !x.noBlkback }

func (x xen) Grants(id xendev.Domain) (xendev.Grants, error) { return x.domain(id).Grants(id) }
func (x xen) Events(id xendev.Domain) (xendev.Events, error) { return x.domain(id).Events(id) }

func (h *dom0) domain(id xendev.Domain) *domain {
	d, _ := h.domains.Load(id)
	return d.(*domain)
}

func newDom0(t *testing.T, changes ...func(*dom0)) *dom0 {
	t.Parallel()
	loop, err := tapdisk.Start(tapdisk.Config{})
	must(t, err)
	t.Cleanup(loop.Close)
	h := &dom0{t: t, runDir: t.TempDir(), disk: &platter{Thread: loop, data: make([]byte, 2*volumeSize), prompt: true}}
	h.volume = Volume{Name: "db", Port: h.disk, Size: volumeSize, Health: health.New(zerolog.Nop()), Attach: func() (func(), error) {
		h.attached.Add(1)
		return func() { h.attached.Add(-1) }, nil
	}}
	for id := range xendev.Domain(3) {
		h.domains.Store(id, newDomain(t))
	}
	for _, change := range changes {
		change(h)
	}
	h.start()
	t.Cleanup(func() {
		h.release()
		h.stop()
	})
	return h
}

func (h *dom0) start() {
	h.backend = Start(xen{h}, h.runDir, zerolog.Nop())
	must(h.t, h.backend.Probe(h.t.Context()))
	h.export = h.backend.Add(h.volume)
}

func (h *dom0) stop() {
	h.backend.Close()
	h.export.Close()
}

func (h *dom0) onThread(f func()) {
	done := make(chan struct{})
	h.disk.Do(func() {
		f()
		close(done)
	})
	<-done
}

// hold has the guest send requests that stay with the scheduler, but for the first few, which stay at the device.
func (h *dom0) hold(r *frontRing, started int, asks ...ask) {
	h.onThread(func() { h.disk.prompt = false })
	r.push(asks...)
	waitFor(h.t, "the requests to be taken", func() bool { return h.held() == len(asks) })
	h.onThread(func() { h.disk.started = started })
}

func (h *dom0) held() (count int) {
	h.onThread(func() { count = len(h.disk.pending) })
	return count
}

func (h *dom0) release() {
	h.onThread(func() {
		h.disk.prompt = true
		h.disk.finishAll()
	})
}

func (h *dom0) awaitProblem(words string) {
	h.t.Helper()
	waitFor(h.t, "a problem that says "+words, func() bool { return strings.Contains(fmt.Sprint(h.volume.Health.Problems()), words) })
}

func (h *dom0) ledgers() int {
	entries, _ := os.ReadDir(h.runDir + "/xen")
	return len(entries)
}

// vbd is a guest's disk.
type vbd struct {
	*domain
	host     *dom0
	id       ID
	frontEnd string
	rings    []*frontRing
}

// create writes a disk's nodes, as xl does.
func (h *dom0) create(id xendev.Domain, back values) *vbd {
	v := &vbd{domain: h.domain(id), host: h, id: ID{id, 51712}, frontEnd: fmt.Sprintf("/local/domain/%d/device/vbd/51712", id)}
	v.become(stateInitialising)
	all := values{"frontend": v.frontEnd, "online": "1", "state": "1", "script": "/etc/xen/scripts/block-flubber"}
	maps.Copy(all, back)
	h.Set(v.id.String(), all)
	return v
}

// add makes a disk that blkback has answered for and the script has claimed.
func (h *dom0) add(id xendev.Domain, readOnly bool) *vbd {
	v := h.create(id, values{"state": "2"})
	v.claim(readOnly)
	return v
}

func (v *vbd) claim(readOnly bool) {
	store := v.host.Connect()
	defer store.Close()
	must(v.host.t, Assign(store, v.id, Claim{RunDir: v.host.runDir, Volume: "db", ReadOnly: readOnly}))
}

func (v *vbd) become(s state) { v.host.Set(v.frontEnd, values{"state": string(s)}) }

func (v *vbd) back(name string) string { return v.host.Get(v.id.node(name)) }

func (v *vbd) await(s state) {
	v.host.t.Helper()
	waitFor(v.host.t, "the back end's state "+string(s), func() bool { return v.back("state") == string(s) })
}

// layOut makes new rings and tells of them, as Linux does but for the nodes in changes.
func (v *vbd) layOut(rings shape, changes values) {
	nodes := values{"protocol": rings.protocol, "state": "3", "multi-queue-num-queues": strconv.Itoa(rings.queues), "num-ring-pages": strconv.Itoa(rings.pages)}
	v.rings = nil
	for i := range rings.queues {
		r, prefix := newFrontRing(v.domain, rings.abi, rings.pages), fmt.Sprintf("queue-%d/", i)
		if v.rings = append(v.rings, r); rings.queues == 1 {
			prefix = ""
		}
		nodes[prefix+"event-channel"] = fmt.Sprint(r.port)
		for page, ref := range r.refs {
			nodes[prefix+"ring-ref"+strconv.Itoa(page)] = fmt.Sprint(ref)
		}
	}
	maps.Copy(nodes, changes)
	v.host.Set(v.frontEnd, nodes)
}

func (v *vbd) connect(rings shape) *vbd {
	v.host.t.Helper()
	v.await(stateInitWait)
	v.layOut(rings, nil)
	v.await(stateConnected)
	v.become(stateConnected)
	return v
}

// response sleeps until it is interrupted, so a notification that is lost fails the test.
func (v *vbd) response(r *frontRing) reply {
	v.host.t.Helper()
	for {
		if got, ok := r.pop(); ok {
			return got
		}
		select {
		case <-r.interrupt:
		case <-time.After(timeout):
			v.host.t.Fatal("the guest was not interrupted")
		}
	}
}

func (v *vbd) do(r *frontRing, a ask) status {
	v.host.t.Helper()
	r.push(a)
	return v.response(r).result
}

func (v *vbd) expectServed() {
	v.host.t.Helper()
	for _, r := range v.rings {
		expect(v.host.t, "a read", v.do(r, readOf(0)), statusOK)
	}
}

func (v *vbd) awaitUnmapped() {
	v.host.t.Helper()
	waitFor(v.host.t, "the guest to be unmapped", func() bool { return v.handles.Load() == 0 })
}

// destroy does what xl does when a guest is gone.
func (v *vbd) destroy() {
	v.host.t.Helper()
	v.host.Remove(v.frontEnd)
	v.host.Set(v.id.String(), values{"online": "0", "state": "5"})
	v.await(stateClosed)
	v.host.Remove(v.id.String())
}

func readOf(offset blk.Bytes) ask {
	return ask{op: opRead, id: uint64(offset), sector: uint64(offset / blk.Sector), segments: wholePages(domainPages - 1)}
}
