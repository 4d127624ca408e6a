package diskmodel

import (
	"slices"
	"sort"

	"flubber/blk"
)

// Disk is a modelled disk. Times given to it must not go back.
type Disk interface {
	// Start gives the disk a command. Only Op, FUA, Address and Length are read.
	Start(now blk.Time, c *blk.Command)
	// Next returns a command that is done by now. If there is none, it says when
	// to ask again. The disk keeps its own time, so asking late does not slow it.
	Next(now blk.Time) (*blk.Command, blk.Time)
}

// New returns an idle disk.
func New(spec Spec) Disk {
	switch {
	case spec.Network != (Network{}):
		return newNetwork(spec)
	case spec.Members > 0:
		return newStriped(spec)
	case spec.RPM == 0:
		return &solid{spec: spec, channels: make([]blk.Time, max(1, spec.Queue))}
	default:
		return &spindle{spec: spec, arm: newArm(spec)}
	}
}

type timed struct {
	command *blk.Command
	at      blk.Time
}

// answers are commands whose completion times are settled, in order of those.
type answers []timed

func (a *answers) add(c *blk.Command, at blk.Time) {
	i := sort.Search(len(*a), func(i int) bool { return (*a)[i].at > at })
	*a = slices.Insert(*a, i, timed{c, at})
}

// Next is as Disk's.
func (a *answers) Next(now blk.Time) (*blk.Command, blk.Time) {
	if len(*a) == 0 {
		return nil, blk.Never
	}
	first := (*a)[0]
	if first.at > now {
		return nil, first.at
	}
	*a = slices.Delete(*a, 0, 1)
	return first.command, now
}
