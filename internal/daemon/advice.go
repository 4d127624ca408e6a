package daemon

import (
	"fmt"

	"flubber/internal/units"
	"flubber/tapdisk"
)

// advise puts the reason for a miss into words, with the fix.
func advise(p part) string {
	switch p.Miss {
	case tapdisk.Overbooked:
		return fmt.Sprintf("disk %s is overbooked, as the targets need more than it has (the floors alone take %s): "+
			"lower some, move a volume, or raise this VM's weight", p.disk, units.FormatShare(p.diskPromised))
	case tapdisk.Capped:
		return "it is capped: raise its max_iops, max_bandwidth or caps on reads or writes, or have the guest send less"
	case tapdisk.DeepQueue:
		return fmt.Sprintf("its own queue is too deep, with %.0f requests waiting behind each other: "+
			"raise its floor or its latency, or lower the guest's queue depth", p.Depth)
	case tapdisk.BelowDevice:
		return fmt.Sprintf("the target is below the device's latency, as disk %s alone takes %s for a request: "+
			"relax the target, or use a faster disk", p.disk, units.FormatDuration(p.Recent.DeviceTime))
	case tapdisk.SlowDevice:
		return fmt.Sprintf("the device is slower than it was: look for other users of disk %s, a rebuild, or a failing drive", p.disk)
	case tapdisk.Neighbour:
		return fmt.Sprintf("the work of %s on disk %s delays it: if that lasts, lower that one's targets, cap it, or move one of the two", p.cause, p.disk)
	case tapdisk.Starved:
		why := "it sends more than the disk can do"
		if p.cause != "" {
			why = "the disk's time goes to " + p.cause
		}
		return fmt.Sprintf("its requests take %s, as %s: give it a floor or a latency target, or have the guest queue less",
			units.FormatDuration(p.Recent.Latency), why)
	}
	return string(p.Miss)
}
