package vhost

import (
	"errors"
	"fmt"

	"flubber/internal/serve/vhost/wire"
)

// handleFunc acts on a message, and returns its reply if it has one.
type handleFunc func(c *connection, m *wire.Message) (*wire.Message, error)

type handler struct {
	name    string
	handle  handleFunc
	replies bool // it has a reply of its own, and is never merely acknowledged
}

var handlers = map[wire.Code]handler{
	wire.SetOwner:            {"SET_OWNER", ignore, false},
	wire.ResetOwner:          {"RESET_OWNER", (*connection).resetOwner, false},
	wire.GetFeatures:         {"GET_FEATURES", (*connection).getFeatures, true},
	wire.SetFeatures:         {"SET_FEATURES", command((*connection).setFeatures), false},
	wire.GetProtocolFeatures: {"GET_PROTOCOL_FEATURES", constant(uint64(offeredProtocol)), true},
	wire.SetProtocolFeatures: {"SET_PROTOCOL_FEATURES", command((*connection).setProtocol), false},
	wire.GetConfig:           {"GET_CONFIG", (*connection).getConfig, true},
	wire.SetConfig:           {"SET_CONFIG", (*connection).setConfig, false},
	wire.SetBackendReqFD:     {"SET_BACKEND_REQ_FD", (*connection).setBackendChannel, false},

	wire.GetMaxMemSlots: {"GET_MAX_MEM_SLOTS", constant(maxRegions), true},
	wire.SetMemTable:    {"SET_MEM_TABLE", (*connection).setMemTable, false},
	wire.AddMemReg:      {"ADD_MEM_REG", command((*connection).addRegion), false},
	wire.RemMemReg:      {"REM_MEM_REG", command((*connection).removeRegion), false},

	wire.SetLogBase: {"SET_LOG_BASE", (*connection).setLogBase, true},
	wire.SetLogFD:   {"SET_LOG_FD", ignore, false}, // telling of each mark is optional

	wire.GetInflightFD: {"GET_INFLIGHT_FD", (*connection).getInflight, true},
	wire.SetInflightFD: {"SET_INFLIGHT_FD", (*connection).setInflight, false},

	wire.GetQueueNum:    {"GET_QUEUE_NUM", constant(maxQueues), true},
	wire.SetVringNum:    {"SET_VRING_NUM", command((*connection).setQueueSize), false},
	wire.SetVringAddr:   {"SET_VRING_ADDR", command((*connection).setQueueAddress), false},
	wire.SetVringBase:   {"SET_VRING_BASE", command((*connection).setQueueBase), false},
	wire.GetVringBase:   {"GET_VRING_BASE", (*connection).getQueueBase, true},
	wire.SetVringKick:   {"SET_VRING_KICK", command((*connection).setKick), false},
	wire.SetVringCall:   {"SET_VRING_CALL", command((*connection).setCall), false},
	wire.SetVringErr:    {"SET_VRING_ERR", ignore, false}, // a broken ring ends the connection instead
	wire.SetVringEnable: {"SET_VRING_ENABLE", command((*connection).enableQueue), false},
}

func ignore(*connection, *wire.Message) (*wire.Message, error) { return nil, nil }

func constant(value uint64) handleFunc {
	return func(*connection, *wire.Message) (*wire.Message, error) { return replyWith(value), nil }
}

// command makes the handler of a message that carries a T and has no reply.
func command[T any](act func(c *connection, payload T, m *wire.Message) error) handleFunc {
	return func(c *connection, m *wire.Message) (*wire.Message, error) {
		payload, _, err := wire.Decode[T](m.Payload)
		if err != nil {
			return nil, err
		}
		return nil, act(c, payload, m)
	}
}

func replyWith[T any](payload T) *wire.Message { return &wire.Message{Payload: wire.Encode(payload)} }

// resetOwner stops and disables the rings, and forgets nothing else.
func (c *connection) resetOwner(*wire.Message) (*wire.Message, error) {
	c.stop(c.ending(), c.queues...)
	for _, q := range c.queues {
		q.setKick(nil)
		q.enabled = c.allEnabled
	}
	return nil, nil
}

func (c *connection) getFeatures(*wire.Message) (*wire.Message, error) {
	return replyWith(c.volume.features()), nil
}

// setFeatures lets most unoffered bits pass, since QEMU sends along the ones
// that it handles itself. Rings take the features as they start.
func (c *connection) setFeatures(features wire.Features, _ *wire.Message) error {
	if features.Has(wire.FeaturePackedRing) {
		return errors.New("packed rings are not offered")
	}
	wasLogging := c.logging()
	if c.features = features; c.logging() != wasLogging {
		c.switchLog()
		c.reconsiderCustody()
	}
	c.allEnabled = !features.Has(wire.FeatureProtocol)
	for _, q := range c.queues {
		q.enabled = q.enabled || c.allEnabled
	}
	return c.startAll()
}

func (c *connection) setProtocol(protocol wire.Protocol, _ *wire.Message) error {
	if extra := protocol &^ offeredProtocol; extra != 0 {
		return fmt.Errorf("protocol features %#x are not offered", uint64(extra))
	}
	c.protocol = protocol
	return nil
}

// mmioConfigOffset is where the configuration space starts in virtio-mmio's
// registers. Some releases of Cloud Hypervisor and Firecracker count from there.
const mmioConfigOffset = 0x100

// getConfig answers for any range, since each front end knows the
// configuration space at a different length. What lies beyond ours is zero.
func (c *connection) getConfig(m *wire.Message) (*wire.Message, error) {
	asked, _, err := wire.Decode[wire.ConfigRange](m.Payload)
	if err != nil {
		return nil, err
	}
	reply := replyWith(asked)
	if int(asked.Size) > wire.MaxPayload-len(reply.Payload) {
		return &wire.Message{}, nil // an empty reply is the protocol's refusal
	}
	c.readConfig = true
	c.announcer.setInformed(true) // first, so that a resize from here on is announced
	space, part := wire.Encode(c.volume.config()), make([]byte, asked.Size)
	offset := int(asked.Offset)
	if offset >= mmioConfigOffset {
		offset -= mmioConfigOffset
	}
	copy(part, space[min(offset, len(space)):])
	reply.Payload = append(reply.Payload, part...)
	return reply, nil
}

// setConfig refuses, as no field is writable. A guest can make QEMU send it,
// so it does not end the connection.
func (c *connection) setConfig(m *wire.Message) (*wire.Message, error) {
	if !c.wantsAcknowledgement(m) {
		return nil, nil
	}
	return replyWith(refused), nil
}
