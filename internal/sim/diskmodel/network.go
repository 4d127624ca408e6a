package diskmodel

import (
	"math/rand/v2"
	"time"

	"flubber/blk"
)

// network is a volume behind two token buckets, which commands pass in order.
// Beyond them it does any number at once.
type network struct {
	spec            Spec
	requests, bytes blk.Time // when each bucket has paid for the commands so far
	jitter          *rand.Rand
	answers
}

func newNetwork(spec Spec) *network {
	return &network{spec: spec, jitter: rand.New(rand.NewPCG(1, 1))}
}

func (n *network) Start(now blk.Time, c *blk.Command) {
	limits, admitted := n.spec.Network, now
	if c.Op != blk.Flush {
		size, full := c.Transferred(), now.Add(-limits.Burst)
		units := max(1, (size+limits.Unit-1)/limits.Unit)
		n.requests = max(n.requests, full).Add(time.Duration(float64(units) / float64(limits.IOPS) * float64(time.Second)))
		n.bytes = max(n.bytes, full).Add(n.spec.Rate.Time(size))
		admitted = max(now, n.requests, n.bytes)
	}
	n.add(c, admitted.Add(time.Duration(float64(limits.RoundTrip)*(0.7+0.3*n.jitter.ExpFloat64()))))
}
