package bdedf

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"flubber/blk"
)

func TestTheQueuesAgreeWithAList(t *testing.T) {
	const vms, blocks = 3, 12
	rapid.Check(t, func(t *rapid.T) {
		q, serial := queues{sorting: true}, blk.Time(0)
		var list []*blk.Request // by deadline, but for those that have none
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				serial++
				r := &blk.Request{IO: blk.IO{Op: rapid.SampledFrom([]blk.Op{blk.Read, blk.Write, blk.Flush}).Draw(t, "op")}}
				r.VM, r.Estimate = blk.VMID(rapid.IntRange(0, vms-1).Draw(t, "vm")), time.Duration(serial)
				r.Address = blk.Address(rapid.IntRange(0, blocks-1).Draw(t, "address"))
				r.Deadline = rapid.SampledFrom([]blk.Time{serial, blk.Never}).Draw(t, "deadline")
				q.Add(r)
				list = append(list, r)
			},
			"remove": func(t *rapid.T) {
				if len(list) > 0 {
					i := rapid.IntRange(0, len(list)-1).Draw(t, "which")
					q.Remove(list[i])
					list = slices.Delete(list, i, i+1)
				}
			},
			"": func(t *rapid.T) {
				from := blk.Address(rapid.IntRange(0, blocks).Draw(t, "from"))
				var earliest, background, successor *blk.Request
				var queued [vms]time.Duration
				for _, r := range slices.Backward(list) {
					if r.Deadline == blk.Never {
						background = r
					} else {
						earliest, queued[r.VM] = r, queued[r.VM]+r.Estimate
					}
					if r.Op != blk.Flush && r.Address >= from && (successor == nil || r.Address <= successor.Address) {
						successor = r
					}
				}
				got := [...]*blk.Request{q.earliest(), q.background.First(), q.successor(from)}
				if want := [...]*blk.Request{earliest, background, successor}; got != want {
					t.Fatalf("the three queues begin with %v, want %v", got, want)
				}
				for id, want := range queued {
					if got := q.Queued(blk.VMID(id)); got != want {
						t.Fatalf("VM %d has %v queued, want %v", id, got, want)
					}
				}
			},
		})
	})
}
