package blkif

import (
	"fmt"
	"os"
	"testing"
	"time"
)

func TestEveryShapeOfRingIsServed(t *testing.T) {
	for _, rings := range []shape{plain, {abi32, 1, 16}, {abi64, maxQueues, 2}} {
		t.Run(fmt.Sprint(rings.protocol, "/", rings.queues, "x", rings.pages), func(t *testing.T) {
			v := newDom0(t).add(1, false).connect(rings)
			for range v.rings[0].size + 1 {
				v.expectServed()
			}
			// The thread has gone to sleep by then, so only a notification can wake it.
			for range 3 {
				time.Sleep(5 * time.Millisecond)
				v.expectServed()
			}
		})
	}
}

func TestGuestIsToldWhatItsDiskIs(t *testing.T) {
	h := newDom0(t, func(h *dom0) { h.volume.PhysicalBlock = 4096 })
	describe := func(v *vbd) string {
		return fmt.Sprintln(v.back("sectors"), v.back("sector-size"), v.back("physical-sector-size"), v.back("info"), v.back("feature-flush-cache"), v.back("feature-discard"))
	}
	expect(t, "a disk", describe(h.add(1, false).connect(plain)), "4096 512 4096 0 1 1\n")
	cd := h.create(2, values{"device-type": "cdrom"})
	cd.claim(true)
	expect(t, "a CD", describe(cd.connect(plain)), "4096 512 4096 5 1 0\n")
	expect(t, "a write to the CD", cd.do(cd.rings[0], ask{op: opWrite, segments: wholePages(500)}), statusError)
	expect(t, "the offer", fmt.Sprintln(cd.back("multi-queue-max-queues"), cd.back("max-ring-page-order"), cd.back("feature-max-indirect-segments")), "16 4 256\n")
}

func TestGuestMayBeReadyBeforeTheScriptHasRun(t *testing.T) {
	v := newDom0(t).create(1, values{"state": "2"})
	v.layOut(plain, nil)
	v.claim(false)
	v.await(stateConnected)
	v.expectServed()
}

func TestResizeReachesTheGuest(t *testing.T) {
	h := newDom0(t)
	v := h.add(1, false).connect(plain)
	expect(t, "a read past the end", v.do(v.rings[0], readOf(volumeSize)), statusError)
	h.export.Resize(2 * volumeSize)
	waitFor(t, "the new size", func() bool { return v.back("sectors") == "8192" })
	expect(t, "the same read", v.do(v.rings[0], readOf(volumeSize)), statusOK)
}

func TestBadNodesEndOnlyTheirDisk(t *testing.T) {
	for node, value := range map[string]string{
		"multi-queue-num-queues": "17", "ring-page-order": "5", "num-ring-pages": "3", "protocol": "vax-abi",
		"ring-ref": "99999", "ring-ref0": "-1", "event-channel": "77",
	} {
		t.Run(node, func(t *testing.T) {
			h := newDom0(t)
			neighbour, v := h.add(1, true).connect(plain), h.add(2, false)
			v.layOut(plain, values{node: value})
			v.await(stateClosed)
			h.awaitProblem("backend/vbd/2/51712 was closed")
			v.awaitUnmapped()
			neighbour.expectServed()

			h.Remove(v.frontEnd + "/" + node)
			v.become(stateInitialising)
			v.connect(plain).expectServed()
			waitFor(t, "the problem to end", func() bool { return len(h.volume.Health.Problems()) == 0 })
		})
	}
}

func TestBrokenRingEndsOnlyItsDisk(t *testing.T) {
	for name, jump := range map[string]uint32{"too many": 31, "backwards": 1<<32 - 1} {
		t.Run(name, func(t *testing.T) {
			h := newDom0(t)
			neighbour, v := h.add(1, true).connect(plain), h.add(2, false).connect(plain)
			r := v.rings[0]
			h.hold(r, 1, readOf(0), readOf(512))
			r.counter(reqProd).Add(jump)
			v.notify(r.port)
			h.awaitProblem("the guest claims")
			expect(t, "requests left at the disk", h.held(), 1)
			h.release()
			v.await(stateClosed)
			v.awaitUnmapped()
			expect(t, "responses", len(r.popAll()), 0)
			neighbour.expectServed()
		})
	}
}

// A guest closes and opens its disk between its boot loader and its kernel.
func TestClosingAnswersEveryRequestAndTheGuestMayStartOver(t *testing.T) {
	h := newDom0(t)
	v := h.add(1, false).connect(shape{abi32, 1, 1})
	v.become(stateClosing)
	v.await(stateClosing)
	v.expectServed()

	h.hold(v.rings[0], 1, readOf(0), readOf(512))
	v.become(stateClosed)
	expect(t, "the request that had not started", v.response(v.rings[0]), reply{512, opRead, statusError})
	expect(t, "the state while a request is at the device", v.back("state"), "5")
	h.release()
	expect(t, "that request", v.response(v.rings[0]), reply{0, opRead, statusOK})
	v.await(stateClosed)

	v.become(stateInitialising)
	v.connect(shape{abi64, 2, 2}).expectServed()
}

// After kexec, the old rings' pages hold something else.
func TestGuestThatStartsOverUnannouncedGetsNoOldResponse(t *testing.T) {
	h := newDom0(t)
	v := h.add(1, false).connect(plain)
	old := v.rings[0]
	h.hold(old, 1, readOf(0), readOf(512))
	v.become(stateInitialising)
	waitFor(t, "the rings to stop", func() bool { return h.held() == 1 })
	h.release()
	v.connect(plain).expectServed()
	expect(t, "responses on the old ring", len(old.popAll()), 0)
}

func TestRestartGoesUnnoticed(t *testing.T) {
	h := newDom0(t)
	v := h.add(1, false).connect(plain)
	r := v.rings[0]
	h.hold(r, 0, readOf(0), readOf(512))
	h.onThread(func() { h.disk.finish(1) })
	expect(t, "the response that overtook", v.response(r), reply{512, opRead, statusOK})
	h.stop()
	expect(t, "the state", v.back("state"), "4")
	expect(t, "open devices", v.handles.Load(), 0)

	r.push(readOf(1024))
	h.release()
	h.start()
	expect(t, "attachments as the volume is added", h.attached.Load(), 1)
	a, b := v.response(r), v.response(r)
	expect(t, "the other responses", [2]uint64{min(a.id, b.id), max(a.id, b.id)}, [2]uint64{0, 1024})
	expect(t, "their results", a.result|b.result, statusOK)
}

func TestWithoutItsLedgerOnlyAnIdleDiskIsTakenUp(t *testing.T) {
	h := newDom0(t)
	idle, busy := h.add(1, false).connect(plain), h.add(2, true).connect(plain)
	h.hold(busy.rings[0], 0, readOf(0))
	h.stop()
	must(t, os.RemoveAll(h.runDir+"/xen"))
	h.release()
	h.start()
	busy.await(stateClosed)
	h.awaitProblem("no ledger")
	idle.expectServed()
}

func TestGuestWaitsForAVolumeThatCameBackDifferent(t *testing.T) {
	for problem, change := range map[string]func(*Volume){
		"shrank":    func(v *Volume) { v.Size /= 2 },
		"read_only": func(v *Volume) { v.ReadOnly = true },
	} {
		t.Run(problem, func(t *testing.T) {
			h := newDom0(t)
			v, changed := h.add(1, false).connect(plain), h.volume
			change(&changed)
			h.export.Close()
			h.export = h.backend.Add(changed)
			v.rings[0].push(readOf(0))
			h.awaitProblem(problem)
			expect(t, "responses", len(v.rings[0].popAll()), 0)
			h.export.Close()
			h.export = h.backend.Add(h.volume)
			expect(t, "the read", v.response(v.rings[0]).result, statusOK)
		})
	}
}

func TestNextWriterWaitsForTheLastOnesRequests(t *testing.T) {
	h := newDom0(t)
	last := h.add(1, false).connect(plain)
	h.hold(last.rings[0], 1, ask{op: opWrite, segments: wholePages(500)})
	h.Remove(last.frontEnd)
	h.Remove(last.id.String())
	next := h.add(2, false)
	next.layOut(plain, nil)
	h.awaitProblem("another Xen guest is writing")
	h.release()
	next.await(stateConnected)
	next.expectServed()
}

func TestRingsOutliveXenstore(t *testing.T) {
	h := newDom0(t)
	v := h.add(1, false).connect(plain)
	v.expectServed()
	h.HangUp()
	v.expectServed()
	v.destroy()
	v.awaitUnmapped()
}

func TestAnotherDaemonsDiskIsLeftAlone(t *testing.T) {
	h := newDom0(t)
	other := h.create(1, values{"state": "2", claimNode: "flubber1 rw db /run/other"})
	other.layOut(plain, nil)
	h.add(2, false).connect(plain)
	expect(t, "its state", other.back("state"), "2")
	expect(t, "attachments", h.attached.Load(), 1)
}

func TestDaemonAnswersWhereThereIsNoBlkback(t *testing.T) {
	var early, foreign *vbd
	h := newDom0(t, func(h *dom0) {
		h.noBlkback = true
		foreign = h.create(0, values{"script": "/etc/xen/scripts/block"})
		early = h.create(1, nil)
	})
	h.create(2, nil).await(stateInitWait)
	early.await(stateInitWait)
	expect(t, "the state of another script's disk", foreign.back("state"), "1")
}

func TestDisksLeaveNothingBehind(t *testing.T) {
	h := newDom0(t)
	for round := range 10 {
		v := h.add(1, false).connect(shape{abi64, 2, 1})
		v.expectServed()
		if round%2 == 0 {
			v.destroy()
		} else {
			h.stop()
			h.Remove(v.frontEnd)
			h.Remove(v.id.String())
			h.start()
		}
		waitFor(t, "the last of the disk to go", func() bool {
			return v.handles.Load() == 0 && h.attached.Load() == 0 && h.ledgers() == 0 && h.Watches() == 1
		})
	}
}
