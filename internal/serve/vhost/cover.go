package vhost

import (
	"errors"
	"slices"

	"flubber/internal/serve/vhost/standin"
	"flubber/internal/serve/vhost/wire"
)

const noStandIn = "no-stand-in"

// cover is the stand-in for a dirty log.
type cover struct {
	log     *dirtyLog
	process *standin.Process // nil if it could not be started
}

// reviewCover keeps a stand-in for as long as the front end logs. It begins only when
// every ring does, since QEMU aborts if a stand-in refuses a message that starts logging.
func (c *connection) reviewCover() {
	unlogged := func(q *queue) bool { return q.ring != nil && q.address.Flags&wire.LogUsed == 0 }
	switch {
	case !c.logging():
		c.setCover(cover{})
	case c.log != c.cover.log && c.running() && !slices.ContainsFunc(c.queues, unlogged):
		c.withSocket(func(fd int) {
			process, err := standin.Start(standin.Connection{Socket: fd, Path: c.volume.socket, LogFile: c.log.file.fd, Log: c.log.place})
			if c.setCover(cover{c.log, process}); err != nil {
				c.volume.health.Warnf(noStandIn, "%v; if flubberd ends during this migration, cancel it, or the guest's memory may arrive corrupt", err)
			}
		})
	}
}

func (c *connection) setCover(next cover) {
	if c.cover.log != nil {
		c.cover.process.Dismiss()
		c.volume.health.Clear(noStandIn)
	}
	c.cover = next
}

// leaveCover is for a connection that ends. After a fault the front end must learn of that at once.
func (c *connection) leaveCover(cause error) {
	if errors.Is(cause, errShutdown) {
		c.cover.process.Leave()
		c.cover.process = nil
	}
	c.setCover(cover{})
}

// markEverything is for a front end that connects while it logs. It has dropped the marks of its last connection.
func (c *connection) markEverything() {
	c.onThread(func() {
		defer c.device.survive()
		for _, r := range c.device.memory {
			c.device.markAt(r.Guest, len(r.data))
		}
	})
}
