package frontend

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"

	"flubber/internal/serve/vhost/wire"
)

// errHungUp says that the back end closed the connection.
var errHungUp = errors.New("the vhost-user back end hung up")

// Conn is a control connection. Any goroutine may use it.
type Conn struct {
	socket  *net.UnixConn
	replies chan *wire.Message
	ended   chan struct{}

	mu           sync.Mutex // held from a request to its reply
	acknowledges bool
}

// Connect opens a control connection and says nothing on it.
func Connect(ctx context.Context, path string) (*Conn, error) {
	var dialer net.Dialer
	socket, err := dialer.DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: path})
	if err != nil {
		return nil, err
	}
	c := &Conn{socket: socket, replies: make(chan *wire.Message, 1), ended: make(chan struct{})}
	go c.read()
	return c, nil
}

// read keeps reading between requests, which is how a hang-up is noticed.
func (c *Conn) read() {
	defer close(c.ended)
	defer close(c.replies)
	for {
		m, err := wire.Receive(c.socket)
		if err != nil {
			return
		}
		select {
		case c.replies <- m:
		default: // nobody asked
			m.Close()
			return
		}
	}
}

// Ended is closed once either side has hung up.
func (c *Conn) Ended() <-chan struct{} { return c.ended }

// Close hangs up.
func (c *Conn) Close() {
	_ = c.socket.Close()
	for m := range c.replies {
		m.Close()
	}
}

// Tell sends a message that has no reply of its own. Once the back end has
// agreed to acknowledge messages, Tell waits for that.
func (c *Conn) Tell(code wire.Code, payload []byte, files ...int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	m := &wire.Message{Code: code, Payload: payload, Files: files}
	if !c.acknowledges {
		return c.send(m)
	}
	m.Flags = wire.NeedReply
	reply, err := c.exchange(m)
	if err != nil {
		return err
	}
	defer reply.Close()
	refusal, _, err := wire.Decode[uint64](reply.Payload)
	if refusal != 0 {
		return fmt.Errorf("the back end refused message %d", code)
	}
	return err
}

// Ask sends a message and returns its reply, which the caller closes.
func (c *Conn) Ask(code wire.Code, payload []byte, files ...int) (*wire.Message, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.exchange(&wire.Message{Code: code, Payload: payload, Files: files})
}

// Get is Ask for a reply that is a T.
func Get[T any](c *Conn, code wire.Code, payload []byte) (value T, err error) {
	reply, err := c.Ask(code, payload)
	if err != nil {
		return value, err
	}
	defer reply.Close()
	value, _, err = wire.Decode[T](reply.Payload)
	return value, err
}

func (c *Conn) send(m *wire.Message) error {
	if err := m.Send(c.socket); err != nil {
		return fmt.Errorf("%w: %w", errHungUp, err)
	}
	return nil
}

func (c *Conn) exchange(m *wire.Message) (*wire.Message, error) {
	if err := c.send(m); err != nil {
		return nil, err
	}
	reply, ok := <-c.replies
	if !ok {
		return nil, errHungUp
	}
	if reply.Code != m.Code || reply.Flags&wire.Reply == 0 {
		reply.Close()
		return nil, fmt.Errorf("the back end answered message %d with message %d", m.Code, reply.Code)
	}
	return reply, nil
}

// negotiate agrees on the extensions that both sides have.
func (c *Conn) negotiate(wanted wire.Protocol) (wire.Protocol, error) {
	offered, err := Get[wire.Protocol](c, wire.GetProtocolFeatures, nil)
	if err != nil {
		return 0, err
	}
	agreed := offered & wanted
	err = c.Tell(wire.SetProtocolFeatures, wire.Encode(agreed))
	c.mu.Lock()
	defer c.mu.Unlock()
	c.acknowledges = agreed.Has(wire.ProtocolReplyAck)
	return agreed, err
}

// Config reads the device's configuration space.
func (c *Conn) Config() (wire.BlockConfig, error) {
	type payload struct {
		wire.ConfigRange
		wire.BlockConfig
	}
	size := uint32(len(wire.Encode(wire.BlockConfig{})))
	reply, err := Get[payload](c, wire.GetConfig, wire.Encode(payload{ConfigRange: wire.ConfigRange{Size: size}}))
	return reply.BlockConfig, err
}
