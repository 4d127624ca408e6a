package frontend

import (
	"context"
	"errors"
	"fmt"
	"runtime"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// errFull says that a ring has too few free descriptors.
var errFull = errors.New("the ring is full")

// Tag is the caller's name for a request.
type Tag uint64

// Completion is the end of a request.
type Completion struct {
	Tag     Tag
	Status  wire.Status
	Written blk.Bytes // by the back end's account, with the status byte
}

// Queue is the driver's side of one ring, for one goroutine at a time.
type Queue struct {
	disk  *Disk
	index uint32
	kick  doorbell
	call  *counter

	ring    wire.Ring
	scratch []byte   // scratchSize bytes of guest memory for each head
	chains  []chain  // by head
	links   []uint16 // by descriptor, the next of its chain; the ring's copy is the back end's to spoil
	free    []uint16

	nextAvailable uint16
	published     uint16
	nextUsed      uint16
	reaped        []Completion
	loadBuffer    []byte
}

// chain is a request in flight. Its length is zero when there is none.
type chain struct {
	tag    Tag
	status *byte
	length int
}

func newQueue(d *Disk, index uint32) (q *Queue, err error) {
	q = &Queue{disk: d, index: index}
	if err := q.lay(d.options.QueueSize); err != nil {
		return nil, err
	}
	if q.kick, err = newDoorbell(); err != nil {
		return nil, err
	}
	if q.call, err = newEventfd(); err != nil {
		q.kick.close()
		return nil, err
	}
	return q, nil
}

// lay makes an empty ring of size entries.
func (q *Queue) lay(size int) error {
	var parts [4][]byte
	for i, n := range []int{size * wire.DescriptorSize, wire.AvailableSize(size), wire.UsedSize(size), size * scratchSize} {
		var err error
		if parts[i], err = q.disk.Alloc(blk.Bytes(n)); err != nil {
			return err
		}
	}
	q.ring, q.scratch = wire.Ring{Descriptors: parts[0], Available: parts[1], Used: parts[2]}, parts[3]
	q.chains, q.links, q.free = make([]chain, size), make([]uint16, size), make([]uint16, size)
	for i := range q.free {
		q.free[i] = uint16(size - 1 - i)
	}
	q.nextAvailable, q.published, q.nextUsed = 0, 0, 0
	return nil
}

func (q *Queue) close() {
	q.kick.close()
	q.call.close()
}

// Ring is the shared memory, for tests that would inspect or spoil it.
func (q *Queue) Ring() *wire.Ring { return &q.ring }

// AddChain links descriptors in order and adds them as one request, whatever
// they say. status is the byte to report when it completes.
func (q *Queue) AddChain(tag Tag, status *byte, descriptors ...wire.Descriptor) error {
	if len(descriptors) > len(q.free) {
		return errFull
	}
	head := q.takeDescriptor()
	index := head
	for i, d := range descriptors {
		if i < len(descriptors)-1 {
			d.Flags, d.Next = d.Flags|wire.HasNext, q.takeDescriptor()
		}
		q.ring.Descriptors.Set(index, d)
		q.links[index], index = d.Next, d.Next
	}
	q.chains[head] = chain{tag, status, len(descriptors)}
	q.ring.SetHead(q.nextAvailable, head)
	q.nextAvailable++
	return nil
}

func (q *Queue) nextHead() uint16 { return q.free[len(q.free)-1] }

func (q *Queue) takeDescriptor() uint16 {
	index := q.nextHead()
	q.free = q.free[:len(q.free)-1]
	return index
}

// Kick shows the back end what was added, and notifies it if it asked for that.
func (q *Queue) Kick() {
	before := q.published
	if before == q.nextAvailable {
		return
	}
	q.published = q.nextAvailable
	q.ring.Available.Publish(q.published)
	if q.ring.Used.Wants(q.disk.features, before, q.published) {
		q.kick.ring()
	}
}

// Reap returns the completions so far, which last until the next Reap or Wait.
// It fails if the back end completes what is not in flight.
func (q *Queue) Reap() ([]Completion, error) {
	q.reaped = q.reaped[:0]
	for used := q.ring.Used.Index(); q.nextUsed != used; q.nextUsed++ {
		result := q.ring.Result(q.nextUsed)
		if int(result.Head) >= len(q.chains) || q.chains[result.Head].length == 0 {
			return q.reaped, fmt.Errorf("the back end completed descriptor %d, which is not in flight", result.Head)
		}
		c := &q.chains[result.Head]
		q.reaped = append(q.reaped, Completion{c.tag, wire.Status(*c.status), blk.Bytes(result.Written)})
		for index := uint16(result.Head); c.length > 0; c.length-- {
			q.free = append(q.free, index)
			index = q.links[index]
		}
	}
	return q.reaped, nil
}

// Wait is Reap that waits for at least one completion.
func (q *Queue) Wait(ctx context.Context) ([]Completion, error) {
	if ctx.Done() != nil && !q.hasResults() {
		stop := context.AfterFunc(ctx, q.wake)
		defer stop()
	}
	for {
		// Read the errors first, to miss nothing that completed before a hang-up.
		failure := errors.Join(context.Cause(ctx), context.Cause(q.disk.ctx))
		if done, err := q.Reap(); len(done) > 0 || err != nil {
			return done, err
		}
		if failure == nil {
			failure = q.idle()
		}
		if failure != nil {
			return nil, failure
		}
	}
}

func (q *Queue) hasResults() bool { return q.ring.Used.Index() != q.nextUsed }

// spins is how often a polling queue looks at its ring before it lets other goroutines run.
const spins = 4096

// idle passes time until there may be a completion, or until wake.
func (q *Queue) idle() error {
	if q.disk.options.Poll {
		q.spin()
		return nil
	}
	if q.disk.features.Has(wire.FeatureEventIndex) {
		q.ring.Available.SetEvent(q.nextUsed)
	}
	if q.hasResults() {
		return nil
	}
	return q.call.wait()
}

func (q *Queue) spin() {
	if !q.disk.features.Has(wire.FeatureEventIndex) {
		q.ring.Available.SetQuiet(true)
	}
	for range spins {
		if q.hasResults() {
			return
		}
	}
	runtime.Gosched()
}

// wake ends the present idle, or else the next. Any goroutine may call it.
func (q *Queue) wake() { q.call.add() }
