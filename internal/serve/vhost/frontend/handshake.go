package frontend

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

const (
	knownFeatures = wire.FeatureSegMax | wire.FeatureReadOnly | wire.FeatureBlockSize | wire.FeatureFlush |
		wire.FeatureMultiQueue | wire.FeatureDiscard | wire.FeatureWriteZeroes |
		wire.FeatureIndirect | wire.FeatureEventIndex | wire.FeatureProtocol | wire.FeatureVersion1
	knownProtocol = wire.ProtocolMultiQueue | wire.ProtocolLogShared | wire.ProtocolReplyAck | wire.ProtocolBackendReq |
		wire.ProtocolConfig | wire.ProtocolInflight | wire.ProtocolMemSlots
)

// connect brings up a connection. After the first it must leave alone what the
// queues' users touch, since they carry on meanwhile as a guest would.
func (d *Disk) connect(ctx context.Context) error {
	c, err := Connect(ctx, d.path)
	if err != nil {
		return err
	}
	keep := context.AfterFunc(ctx, c.Close)
	err = d.handshake(c)
	if !keep() {
		err = context.Cause(ctx)
	}
	if err != nil {
		c.Close()
		return err
	}
	d.conn.Store(c)
	return nil
}

func (d *Disk) handshake(c *Conn) error {
	protocol, err := d.agree(c)
	if err != nil {
		return err
	}
	steps := []struct {
		wanted bool
		run    func(*Conn) error
	}{
		{protocol.Has(wire.ProtocolBackendReq), d.openBackChannel},
		{protocol.Has(wire.ProtocolConfig), d.readSize},
		{protocol.Has(wire.ProtocolInflight), d.shareInflight},
		{protocol.Has(wire.ProtocolMemSlots), d.addRegion},
		{!protocol.Has(wire.ProtocolMemSlots), d.setMemTable},
		{true, d.startQueues},
		{true, d.shareLog},
	}
	for _, step := range steps {
		if step.wanted {
			if err := step.run(c); err != nil {
				return err
			}
		}
	}
	return nil
}

// agree negotiates. A guest does so only once, so a reconnect repeats its choice.
func (d *Disk) agree(c *Conn) (wire.Protocol, error) {
	offered, err := Get[wire.Features](c, wire.GetFeatures, nil)
	if err != nil {
		return 0, err
	}
	if !offered.Has(wire.FeatureProtocol) {
		return 0, errors.New("the back end has no protocol features, so it cannot tell its size")
	}
	if d.Conn() == nil {
		d.features = offered & knownFeatures &^ d.options.Without
	}
	protocol, err := c.negotiate(knownProtocol &^ d.options.WithoutProtocol)
	if err != nil {
		return 0, err
	}
	if err := c.Tell(wire.SetOwner, nil); err != nil {
		return 0, err
	}
	return protocol, d.setFeatures(c)
}

func (d *Disk) readSize(c *Conn) error {
	config, err := c.Config()
	if err != nil {
		return err
	}
	if d.options.Queues > max(1, int(config.Queues)) {
		return fmt.Errorf("the back end has only %d queues", config.Queues)
	}
	d.size.Store(int64(config.Capacity) * int64(blk.Sector))
	return nil
}

// openBackChannel has the size read again whenever the back end announces a change.
func (d *Disk) openBackChannel(c *Conn) error {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	ours := os.NewFile(uintptr(pair[0]), "back-end channel")
	defer ours.Close()
	defer unix.Close(pair[1])
	if err := c.Tell(wire.SetBackendReqFD, nil, pair[1]); err != nil {
		return err
	}
	channel, err := net.FileConn(ours)
	if err != nil {
		return err
	}
	d.running.Go(func() {
		<-c.Ended()
		_ = channel.Close()
	})
	d.running.Go(func() { d.followChanges(c, channel.(*net.UnixConn)) })
	return nil
}

func (d *Disk) followChanges(c *Conn, channel *net.UnixConn) {
	for {
		m, err := wire.Receive(channel)
		if err != nil {
			return
		}
		m.Close()
		if m.Code == wire.ConfigChanged && d.readSize(c) != nil {
			return
		}
	}
}

// shareInflight gets the area from the first back end and gives it to every one.
func (d *Disk) shareInflight(c *Conn) (err error) {
	if d.inflight == nil {
		shape := wire.Inflight{Queues: uint16(d.options.Queues), QueueSize: uint16(d.options.QueueSize)}
		if d.inflight, err = c.Ask(wire.GetInflightFD, wire.Encode(shape)); err != nil {
			return err
		}
	}
	return c.Tell(wire.SetInflightFD, d.inflight.Payload, d.inflight.Files...)
}

func (d *Disk) addRegion(c *Conn) error {
	return c.Tell(wire.AddMemReg, wire.Encode(wire.SingleRegion{Region: d.memory.Region()}), d.memory.File())
}

func (d *Disk) setMemTable(c *Conn) error {
	payload := append(wire.Encode(wire.MemTable{Count: 1}), wire.Encode(d.memory.Region())...)
	return c.Tell(wire.SetMemTable, payload, d.memory.File())
}

func (d *Disk) startQueues(c *Conn) error {
	for _, q := range d.queues {
		if err := q.start(c); err != nil {
			return err
		}
	}
	return nil
}

func (q *Queue) address() wire.VringAddr {
	address := wire.VringAddr{
		Index:       q.index,
		Descriptors: userAddress(q.ring.Descriptors),
		Available:   userAddress(q.ring.Available),
		Used:        userAddress(q.ring.Used),
		Log:         q.disk.memory.Describe(q.ring.Used, 0).Address,
	}
	if q.disk.log.Load() != nil {
		address.Flags = wire.LogUsed
	}
	return address
}

// start gives the used index as the base, which is all that QEMU knows after a crash.
func (q *Queue) start(c *Conn) error {
	state := func(value int) []byte { return wire.Encode(wire.VringState{Index: q.index, Value: uint32(value)}) }
	messages := []wire.Message{
		{Code: wire.SetVringNum, Payload: state(len(q.chains))},
		{Code: wire.SetVringBase, Payload: state(int(q.ring.Used.Index()))},
		{Code: wire.SetVringAddr, Payload: wire.Encode(q.address())},
		{Code: wire.SetVringKick, Payload: wire.Encode(wire.VringFile(q.index)), Files: []int{q.kick.fd}},
		{Code: wire.SetVringCall, Payload: wire.Encode(wire.VringFile(q.index)), Files: []int{q.call.fd}},
	}
	if q.disk.features.Has(wire.FeatureProtocol) {
		messages = append(messages, wire.Message{Code: wire.SetVringEnable, Payload: state(1)})
	}
	for _, m := range messages {
		if err := c.Tell(m.Code, m.Payload, m.Files...); err != nil {
			return err
		}
	}
	return nil
}

// Pause stops the ring as pausing the VM does, and returns how many requests
// the back end has taken from it, modulo 65536.
func (q *Queue) Pause() (taken uint16, err error) {
	state, err := Get[wire.VringState](q.disk.Conn(), wire.GetVringBase, wire.Encode(wire.VringState{Index: q.index}))
	return uint16(state.Value), err
}

// Resume starts a paused ring again.
func (q *Queue) Resume() error { return q.start(q.disk.Conn()) }

// Reset does what a guest's reboot does: it stops the ring, forgets its
// requests, and starts an empty one of size entries at a new address.
func (q *Queue) Reset(size int) error {
	if _, err := q.Pause(); err != nil {
		return err
	}
	if err := q.lay(size); err != nil {
		return err
	}
	return q.Resume()
}
