// Package bdedf is batch-and-delay EDF. It keeps to one VM's requests, and waits
// for more of them, for as long as no other VM's deadline is at risk. It has no
// clock, lock or I/O.
package bdedf

import (
	"slices"
	"time"

	"flubber/blk"
)

// queues are BD-EDF's three.
type queues struct {
	// The VM-EDF queue. A VM's deadlines come in order, so it is a list for each
	// VM and an agenda of their heads.
	vms       []vm
	deadlines blk.Agenda
	cost      time.Duration // of all its requests

	background blk.Queue

	// sorted has the requests of both by address. It stays empty where position
	// does not matter.
	sorted  []placed
	sorting bool
}

type vm struct {
	queue blk.Queue
	cost  time.Duration
	habit
}

type placed struct {
	address blk.Address
	request *blk.Request
}

// unsent returns where the rest of r begins.
func unsent(r *blk.Request) blk.Address { return r.Address.Add(r.Sent) }

func (q *queues) vm(id blk.VMID) *vm {
	for int(id) >= len(q.vms) {
		q.vms = append(q.vms, vm{})
	}
	return &q.vms[id]
}

// Add is Algorithm 1: it puts r in the sorted queue, and in the VM-EDF queue or,
// if it has no deadline, the background queue.
func (q *queues) Add(r *blk.Request) {
	q.listOf(r).Push(r)
	q.entered(r)
}

// PutBack adds r ahead of its VM's other requests.
func (q *queues) PutBack(r *blk.Request) {
	q.listOf(r).PushFront(r)
	q.entered(r)
}

func (q *queues) listOf(r *blk.Request) *blk.Queue {
	if r.Deadline == blk.Never {
		return &q.background
	}
	return &q.vm(r.VM).queue
}

func (q *queues) entered(r *blk.Request) {
	q.changed(r, r.Estimate)
	if q.sorting && r.Op != blk.Flush {
		q.sorted = slices.Insert(q.sorted, q.search(unsent(r)+1), placed{unsent(r), r})
	}
}

// Remove takes r out of the queues.
func (q *queues) Remove(r *blk.Request) {
	q.listOf(r).Remove(r)
	q.changed(r, -r.Estimate)
	if len(q.sorted) == 0 {
		return
	}
	for i := q.search(unsent(r)); i < len(q.sorted) && q.sorted[i].address == unsent(r); i++ {
		if q.sorted[i].request == r {
			q.sorted = slices.Delete(q.sorted, i, i+1)
			return
		}
	}
}

func (q *queues) changed(r *blk.Request, cost time.Duration) {
	if r.Deadline == blk.Never {
		return
	}
	v := &q.vms[r.VM]
	v.cost += cost
	q.cost += cost
	deadline := blk.Never
	if head := v.queue.First(); head != nil {
		deadline = head.Deadline
	}
	q.deadlines.Set(r.VM, deadline)
}

// Matching returns a VM's requests that match.
func (q *queues) Matching(id blk.VMID, match func(*blk.Request) bool) []*blk.Request {
	own := func(r *blk.Request) bool { return r.VM == id && match(r) }
	return append(q.vm(id).queue.Matching(own), q.background.Matching(own)...)
}

// Queued returns the estimates of a VM's requests that have deadlines.
func (q *queues) Queued(id blk.VMID) time.Duration { return q.vm(id).cost }

// Following returns a request that may start where r ends, or nil.
func (q *queues) Following(r *blk.Request) *blk.Request {
	if q.sorting {
		return q.successor(r.Address.Add(r.Length))
	}
	return q.listOf(r).First()
}

// successor returns the first request at or past an address, or nil.
func (q *queues) successor(a blk.Address) *blk.Request {
	if i := q.search(a); i < len(q.sorted) {
		return q.sorted[i].request
	}
	return nil
}

func (q *queues) search(a blk.Address) int {
	i, _ := slices.BinarySearchFunc(q.sorted, a, func(p placed, a blk.Address) int {
		if p.address < a {
			return -1
		}
		return 1
	})
	return i
}

// earliest returns the head of the VM-EDF queue, or nil.
func (q *queues) earliest() *blk.Request {
	if id, _ := q.deadlines.First(); id != blk.NoVM {
		return q.vms[id].queue.First()
	}
	return nil
}

// Owed reports whether the request with the earliest deadline is one that its VM was owed.
func (q *queues) Owed() bool {
	r := q.earliest()
	return r != nil && r.Due
}
