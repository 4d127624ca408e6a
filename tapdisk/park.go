package tapdisk

import (
	"cmp"
	"errors"
	"slices"

	"flubber/blk"
)

// parking stands before a Scheduler, and keeps from both of its levels the work
// that waits for something other than the disk. It is as pure as they are.
type parking struct {
	*Scheduler
	commands map[*blk.Command][]*blk.Request
	requests map[*blk.Request]parkedRequest
	paused   map[*blk.Volume]*blk.Queue // of the requests that have not begun
}

type parkedRequest struct {
	pieces    int32
	withdrawn bool // all that is left of it is parked, so level one has let it go
}

func newParking(s *Scheduler) *parking {
	return &parking{
		Scheduler: s, commands: map[*blk.Command][]*blk.Request{},
		requests: map[*blk.Request]parkedRequest{}, paused: map[*blk.Volume]*blk.Queue{},
	}
}

// Park implements blk.Parker.
func (l *Loop) Park(c *blk.Command) { l.parking.park(l.now, c) }

// Pause implements blk.Parker.
func (l *Loop) Pause(v *blk.Volume) { l.parking.pause(l.now, v) }

// Resume implements blk.Parker.
func (l *Loop) Resume(v *blk.Volume) { l.parking.resume(l.now, v) }

func (p *parking) Submit(now blk.Time, vm blk.VMID, v *blk.Volume, r *blk.Request) {
	if p.paused[v] == nil {
		p.Scheduler.Submit(now, vm, v, r)
		return
	}
	r.Ticket = blk.Ticket{}
	r.VM, r.Volume, r.Address = vm, v, v.Layout.Locate(r.Offset)
	p.pending++
	p.trace(blk.Queued, now, r)
	p.vms[vm].aside++
	p.paused[v].Push(r)
}

// Next lets the rest of a request that had begun follow its first pieces.
func (p *parking) Next(now blk.Time) (*blk.Command, blk.Time) {
	c, again := p.Scheduler.Next(now)
	if c != nil && p.paused[c.Volume] != nil {
		p.park(now, c)
	}
	return c, again
}

func (p *parking) park(now blk.Time, c *blk.Command) {
	members := p.vlc.Park(now, c)
	if members == nil {
		return
	}
	p.commands[c] = members
	p.device.parked(now, c)
	for _, r := range members {
		state := p.requests[r]
		if state.pieces++; state.pieces == r.Pieces && r.Sent == r.Length {
			state.withdrawn, r.Cost = true, max(r.Cost, r.Estimate)
			p.vbc.Withdraw(now, r)
			p.vms[r.VM].aside++
		}
		p.requests[r] = state
	}
}

// Finish tries no part of a canceled command again: its client has left, and the storage may be another's by then.
func (p *parking) Finish(now blk.Time, c *blk.Command, err error) {
	p.finish(now, c, err, err != nil && !errors.Is(err, blk.ErrCanceled))
}

// finish ends a command. With apart, the requests of a merged one go again.
func (p *parking) finish(now blk.Time, c *blk.Command, err error, apart bool) {
	members := p.commands[c]
	if members == nil {
		p.Scheduler.Finish(now, c, err)
		return
	}
	reserved := c.Reserved
	delete(p.commands, c)
	p.vlc.Unpark(c)
	for _, r := range members {
		state := p.requests[r]
		if state.pieces--; state.pieces > 0 {
			p.requests[r] = state
		} else {
			delete(p.requests, r)
		}
		r.Pieces--
		r.Reserved, r.Err = reserved, cmp.Or(r.Err, err)
		switch {
		case r.Pieces > 0 || r.Sent < r.Length:
		case !state.withdrawn:
			(*upstream)(p.Scheduler).Completed(now, r)
		case apart && len(members) > 1:
			// Each goes again by itself, to find whose fault it was.
			r.Sent, r.Err, r.Alone = 0, nil, true
			p.requeue(now, r)
		default:
			p.vms[r.VM].aside--
			p.vms[r.VM].completed(now, r)
			p.hand(now, r)
		}
	}
}

func (p *parking) pause(now blk.Time, v *blk.Volume) {
	if p.paused[v] != nil {
		return
	}
	held := &blk.Queue{}
	p.paused[v] = held
	ofVolume := func(r *blk.Request) bool { return r.Volume == v }
	for i, t := range p.vms {
		if t == nil {
			continue
		}
		released := p.vlc.Cancel(blk.VMID(i), ofVolume)
		for _, r := range released {
			p.vbc.Withdraw(now, r)
		}
		for _, r := range append(released, p.vbc.Cancel(now, blk.VMID(i), ofVolume)...) {
			t.aside++
			held.Push(r)
		}
	}
	for _, c := range p.vlc.AtDevice(v) {
		p.park(now, c)
	}
}

func (p *parking) resume(now blk.Time, v *blk.Volume) {
	held := p.paused[v]
	delete(p.paused, v)
	for held != nil && held.First() != nil {
		r := held.First()
		held.Remove(r)
		p.requeue(now, r)
	}
}

// requeue gives level one a request that was set aside. It arrives anew, or its
// long-past deadline would put it ahead of every neighbour's.
func (p *parking) requeue(now blk.Time, r *blk.Request) {
	if held := p.paused[r.Volume]; held != nil {
		held.Push(r)
		return
	}
	p.vms[r.VM].aside--
	r.Arrived, r.Started, r.Cost = now, now, 0
	p.vbc.Enqueue(now, r)
	p.nextTick = now
}

// recall takes parked commands back from the devices that allow it. The requests
// of a merged one return to level one, where those that match are found.
func (p *parking) recall(now blk.Time, vm blk.VMID, match func(*blk.Request) bool) {
	for c, members := range p.commands {
		device, allows := c.Volume.Device.(blk.Recaller)
		if allows && members[0].VM == vm && slices.ContainsFunc(members, match) && device.Recall(c) {
			p.finish(now, c, blk.ErrCanceled, true)
		}
	}
}

func (p *parking) cancel(now blk.Time, vm blk.VMID, match func(*blk.Request) bool) {
	p.recall(now, vm, match)
	var canceled []*blk.Request
	for _, held := range p.paused {
		for _, r := range held.Matching(func(r *blk.Request) bool { return r.VM == vm && match(r) }) {
			held.Remove(r)
			canceled = append(canceled, r)
		}
	}
	for _, r := range canceled {
		p.vms[vm].aside--
		r.Err = blk.ErrCanceled
		p.hand(now, r)
	}
	p.Scheduler.cancel(now, vm, match)
}
