package vlc

import (
	"math"
	"math/bits"
	"time"

	"flubber/bdedf"
	"flubber/blk"
)

const (
	// maxDepth bounds the commands at a device.
	maxDepth = 256
	// loneCost is the work that a VM with the disk to itself may have there.
	// It is also what the next VM to wake may have to wait, once.
	loneCost = 250 * time.Millisecond
	// plainCost is that of a plain queue: enough to be out of the way, and still to starve nobody.
	plainCost = time.Second

	// Bounds on a piece. Below the least, a command's overhead is most of its cost.
	leastPiece   = 64 * blk.KiB
	mostTransfer = 4 * blk.MiB
	mostDiscard  = 64 * blk.MiB

	forever time.Duration = math.MaxInt64
)

// Conditions are what the limits follow from.
type Conditions struct {
	Model      blk.CostModel
	Latency    time.Duration // of a small command with no other ahead of it
	Tolerance  time.Duration // the tightest among the VMs; zero for a lone one
	Stretch    float64       // lengthens turns
	Depth      int           // if not zero, a further bound on the commands at the device
	LeastDepth int           // the commands that may be there whatever they cost
	Metered    bool          // level one shares out the disk, which it can do only if requests wait there
	Parallel   bool          // the device serves several commands at once, whatever Model has of seeks
	Plain      bool          // level one sees no gain in keeping requests from the device
}

// limits bound the window and the commands in it.
type limits struct {
	model    blk.CostModel
	arm      bool // the device seeks, and does one thing at a time
	parallel bool
	seek     time.Duration // what an order that saves seeks is worth

	leastDepth, depth int
	cost              time.Duration
	age               time.Duration // of the oldest command

	merge     bool
	piece     [blk.Ops]blk.Bytes
	restDelay time.Duration // how long the rest of a split request can always wait
}

// Tune sets the limits for the time to come.
func (l *Level) Tune(c Conditions) {
	arm := c.Model.Position() > 0 && (!c.Parallel || l.kind == BDEDFPaper)
	var seek time.Duration
	if arm && (!c.Plain || l.kind == BDEDFPaper) {
		seek = c.Model.Position()
	}
	l.limits = limits{model: c.Model, arm: arm, parallel: c.Parallel && l.kind != FIFO && l.kind != EDF, seek: seek, leastDepth: c.LeastDepth, depth: maxDepth, cost: forever, age: forever}
	l.limits.piece = [blk.Ops]blk.Bytes{blk.Read: math.MaxInt32, blk.Write: math.MaxInt32, blk.Discard: mostDiscard, blk.WriteZeroes: mostDiscard}
	if c.Depth > 0 {
		l.limits.depth = min(maxDepth, c.Depth)
	}
	switch l.kind {
	case FIFO:
		if c.Metered {
			l.limits.boundWindow(c)
		}
		l.order.Tune(bdedf.Plain, seek, 0)
	case EDF:
		l.limits.boundWindow(c)
		l.order.Tune(bdedf.Plain, seek, 0)
	case BDEDFPaper:
		l.limits.depth = 1
		l.order.Tune(bdedf.Paper, seek, 0)
	default:
		l.limits.boundWindow(c)
		l.limits.boundPieces()
		l.order.Tune(bdedf.Default, seek, leastTurn(c))
	}
}

// boundWindow gives the device as much as the tightest deadline allows. By
// Little's law a command waits there for about the cost of the others.
func (l *limits) boundWindow(c Conditions) {
	switch {
	case c.Tolerance == 0:
		l.cost = loneCost
		return
	case c.Plain:
		l.cost = plainCost
		return
	}
	// More than this adds no throughput, and only delays a VM that comes next.
	enough := max(16*l.seek, 4*c.Latency, 4*time.Millisecond)
	l.cost = min(c.Tolerance/2, enough)
	if l.seek > 0 {
		l.age = max(l.cost*3/2, 2*l.seek)
	} else {
		// With less, the device stands partly idle and nobody is served sooner.
		l.cost = max(l.cost, c.Latency)
	}
}

func (l *limits) boundPieces() {
	l.merge, l.restDelay = true, 2*l.cost
	span := max(l.cost/4, l.seek/2).Seconds()
	piece := func(rate blk.Bandwidth, most blk.Bytes) blk.Bytes {
		size := max(leastPiece, blk.Bytes(min(float64(most), float64(rate)*span)))
		return 1 << (bits.Len64(uint64(size)) - 1)
	}
	l.piece[blk.Read] = piece(l.model.Read.Rate, mostTransfer)
	l.piece[blk.Write] = piece(l.model.Write.Rate, mostTransfer)
	l.piece[blk.WriteZeroes] = piece(l.model.WriteZeroes, mostDiscard)
}

// leastTurn keeps seeks between VMs from taking most of the disk's time.
func leastTurn(c Conditions) time.Duration {
	seek := c.Model.Position()
	turn := time.Duration(3 * c.Stretch * float64(seek))
	if c.Tolerance > 0 {
		turn = min(turn, c.Tolerance/2)
	}
	return max(turn, seek*3/2)
}
