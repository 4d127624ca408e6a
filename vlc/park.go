package vlc

import (
	"slices"

	"flubber/blk"
)

// AtDevice returns a volume's commands in the window, oldest first.
func (l *Level) AtDevice(v *blk.Volume) (commands []*blk.Command) {
	for c := l.window.oldest; c != nil; c = c.newer {
		if c.Volume == v {
			commands = append(commands, &c.Command)
		}
	}
	return commands
}

// Park takes a command out of the window and returns its requests, or nil if it
// is not there. Unpark then ends it in place of Finish, and completes nothing.
func (l *Level) Park(now blk.Time, parked *blk.Command) []*blk.Request {
	for c := l.window.newest; c != nil; c = c.older {
		if &c.Command == parked {
			l.window.finish(parked)
			l.order.Finished(now, c.members[0].VM)
			if r := c.members[0]; waitsForPiece(r) {
				l.order.PutBack(r) // Finish will not see this piece end
			}
			return slices.Clone(c.members)
		}
	}
	return nil
}

// Unpark frees a parked command.
func (l *Level) Unpark(c *blk.Command) { l.window.release(l.window.slots[c.Slot]) }
