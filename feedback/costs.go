package feedback

import (
	"cmp"
	"time"

	"flubber/blk"
)

const (
	// sampleLength is the busy time that makes one observation. Completions on
	// a fast disk come in bunches, so single gaps say little.
	sampleLength = time.Millisecond
	// measuredAfter is the number of observations that makes a model worth keeping.
	measuredAfter = 32
	// deep is the mean queue depth from which a parallel device shows its capacity.
	deep = 4
	// memory is the busy time over which a slower disk becomes the usual one.
	memory = time.Minute
)

// Costs learns a disk's cost model from its completions.
type Costs struct {
	// Model is the present estimate, with the operator's overrides.
	Model blk.CostModel

	fixed    blk.CostModel
	filter   kalman
	usual    vector // the prices, averaged over memory
	slowdown float64
	// The mix of work that the usual prices were learned on, and the recent one.
	usualMix, recentMix mix
	samples             int
	sawDeep             bool
	head                blk.Address
	hits                hits

	// The observation being gathered.
	work            vector
	busy            time.Duration
	commands, depth int
}

// NewCosts starts from a model learned earlier, if that is not zero.
func NewCosts(learned blk.CostModel) *Costs {
	c := &Costs{filter: newKalman(firstGuess), slowdown: 1}
	if learned.Read.Rate > 0 && learned.Write.Rate > 0 && learned.WriteZeroes > 0 {
		c.filter.price, c.samples = prices(learned), measuredAfter
	}
	c.usual = c.filter.price
	c.publish()
	return c
}

// Fix overrides the model with each field that is not zero.
func (c *Costs) Fix(fixed blk.CostModel) {
	c.fixed = fixed
	c.publish()
}

// Measured reports whether the model is more than a first guess.
func (c *Costs) Measured() bool { return c.samples >= measuredAfter }

// Slowdown returns how many times longer recent work took than it used to,
// beyond what other work explains: a parallel device does less at less depth, and
// writes in a cache slow down whatever comes after them.
func (c *Costs) Slowdown() float64 {
	if c.recentMix.writes > 1.2*c.usualMix.writes+0.05 {
		return 1
	}
	return c.slowdown / max(1, c.usualMix.depth/max(1, c.recentMix.depth))
}

// mix describes work by its mean depth at the device, and the part of its commands that write.
type mix struct{ depth, writes float64 }

func (m *mix) approach(to mix, weight float64) {
	m.depth += (to.depth - m.depth) * weight
	m.writes += (to.writes - m.writes) * weight
}

// Observe takes in a command that completed, one of depth at the device, after
// the device had been busy for gap since the completion before.
func (c *Costs) Observe(done *blk.Command, gap time.Duration, depth int) {
	c.count(done)
	c.busy += gap
	c.commands++
	c.depth += depth
	if c.busy < sampleLength {
		return
	}
	if c.telling() {
		c.learn()
	}
	c.work, c.busy, c.commands, c.depth = vector{}, 0, 0, 0
}

func (c *Costs) count(done *blk.Command) {
	commands, seeks, bytes := writeCommands, writeSeeks, writeBytes
	switch done.Op {
	case blk.Flush:
		c.work[flushes]++
		return
	case blk.Discard:
		c.work[discards]++
		return
	case blk.Read:
		commands, seeks, bytes = readCommands, readSeeks, readBytes
	case blk.WriteZeroes:
		bytes = zeroedBytes
	default:
	}
	c.work[commands]++
	c.work[bytes] += float64(done.Length)
	if done.Address != c.head {
		c.work[seeks]++
	}
	c.head = done.Address.Add(done.Length)
}

// telling reports whether the observation shows what the disk can do. An SSD
// with a short queue shows its latency, which overstates its costs.
func (c *Costs) telling() bool {
	if c.depth >= deep*c.commands {
		c.sawDeep = true
		return true
	}
	return !c.sawDeep || c.commands <= deep || c.Model.Position() > 0 || float64(c.busy) < c.filter.price.dot(&c.work)
}

func (c *Costs) learn() {
	c.filter.observe(&c.work, float64(c.busy))
	c.samples++
	// While the model is young, what is usual follows it closely.
	weight := min(1, max(float64(c.busy)/float64(memory), measuredAfter/float64(c.samples*c.samples)*measuredAfter))
	for i, price := range c.filter.price {
		c.usual[i] += (price - c.usual[i]) * weight
	}
	recent := min(0.1, float64(c.busy)/float64(time.Second))
	c.slowdown += (c.filter.price.dot(&c.work)/c.usual.dot(&c.work) - c.slowdown) * recent
	present := mix{float64(c.depth) / float64(c.commands), c.work[writeCommands] / float64(c.commands)}
	c.usualMix.approach(present, weight)
	c.recentMix.approach(present, recent)
	c.publish()
}

func (c *Costs) publish() {
	p, fixed := &c.filter.price, &c.fixed
	transfer := func(fixed blk.TransferCost, command, seek, perByte float64) blk.TransferCost {
		return blk.TransferCost{
			Overhead: cmp.Or(fixed.Overhead, time.Duration(command)),
			Position: cmp.Or(fixed.Position, time.Duration(seek)),
			Rate:     cmp.Or(fixed.Rate, blk.Bandwidth(1e9/perByte)),
		}
	}
	c.Model = blk.CostModel{
		Read:        transfer(fixed.Read, p[readCommands], p[readSeeks], p[readBytes]),
		Write:       transfer(fixed.Write, p[writeCommands], p[writeSeeks], p[writeBytes]),
		Flush:       cmp.Or(fixed.Flush, time.Duration(p[flushes])),
		Discard:     cmp.Or(fixed.Discard, time.Duration(p[discards])),
		WriteZeroes: cmp.Or(fixed.WriteZeroes, blk.Bandwidth(1e9/p[zeroedBytes])),
	}
}

func prices(m blk.CostModel) vector {
	p := vector{
		float64(m.Read.Overhead), float64(m.Read.Position), 1e9 / float64(m.Read.Rate),
		float64(m.Write.Overhead), float64(m.Write.Position), 1e9 / float64(m.Write.Rate),
		float64(m.Flush), float64(m.Discard), 1e9 / float64(m.WriteZeroes),
	}
	for i := range p {
		p[i] = max(p[i], leastPrice[i])
	}
	return p
}
