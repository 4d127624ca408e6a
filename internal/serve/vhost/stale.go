package vhost

import (
	"errors"

	"flubber/internal/serve/vhost/wire"
)

// If its daemon goes away while the rings are stopped, QEMU 7.2 reconnects the
// socket and not the device. From then on it talks to each daemon as if that were
// the first: it does not negotiate, and sends only memory that it has not sent
// before. A guest that has yet to arrive can be served so. Any other is best kept
// connected, since it can then be saved or migrated to a QEMU that starts afresh.

const (
	staleFrontEnd = "stale-qemu"
	staleAdvice   = "QEMU did not start afresh when flubberd restarted while its guest was paused or arriving, as is the fault of version 7.2"
	staleFix      = "save and restore the guest, or migrate it"
)

// errNoBase ends the connection, which makes QEMU take the base from the ring.
var errNoBase = errors.New("the ring was not started on this connection, so its base is unknown")

// noteStaleness looks for a message that needs an extension, from a front end that has not asked for any.
func (c *connection) noteStaleness(m *wire.Message) {
	c.greeted = c.greeted || m.Code == wire.GetFeatures || m.Code == wire.GetProtocolFeatures || m.Code == wire.SetProtocolFeatures
	extended := m.Code == wire.GetInflightFD || m.Code == wire.SetInflightFD || m.Code == wire.SetLogBase ||
		m.Code == wire.SetFeatures && m.Flags&wire.NeedReply != 0
	if c.greeted || c.stale || !extended {
		return
	}
	c.stale, c.protocol = true, offeredProtocol
	c.volume.health.Warnf(staleFrontEnd, "%s, and will lose the disk at the next restart: %s", staleAdvice, staleFix)
}

// lacksMemory reports, and says so, if a stale front end has left out its guest's memory.
func (c *connection) lacksMemory() bool {
	if !c.stale || len(c.memory) > 0 {
		return false
	}
	c.volume.health.Failf(staleFrontEnd, "%s, so the guest's requests wait: %s", staleAdvice, staleFix)
	return true
}

func (c *connection) forgetStaleness() {
	if c.stale {
		c.volume.health.Clear(staleFrontEnd)
	}
}
