package diskmodel

import (
	"slices"

	"flubber/blk"
)

// solid is an SSD: channels that work side by side behind one link.
type solid struct {
	spec     Spec
	channels []blk.Time // when each is free
	link     blk.Time   // likewise
	answers
}

func (s *solid) Start(now blk.Time, c *blk.Command) {
	var done blk.Time
	if c.Op == blk.Flush {
		// A flush holds up every channel.
		done = max(now, slices.Max(s.channels)).Add(s.spec.Flush)
		for i := range s.channels {
			s.channels[i] = done
		}
	} else {
		free := slices.Index(s.channels, slices.Min(s.channels))
		done = max(now, s.channels[free]).Add(s.spec.Overhead)
		if c.Op.Transfers() {
			s.link = max(s.link, done).Add(s.spec.Rate.Time(c.Length))
			done = s.link
		}
		s.channels[free] = done
	}
	s.add(c, done)
}
