package vbc

import "flubber/blk"

const (
	// allocationStep is the part of an allocation that is added or taken in a second.
	allocationStep = 0.2
	// leastOfShare is the part of its weighted share that a VM keeps however
	// little it uses. It bounds the climb back to eight steps.
	leastOfShare = 0.25
	// bisections find the level to well within a byte a second.
	bisections = 64
)

// bid is one busy VM before maxmin's allocator.
type bid struct {
	vm         *vm
	status     status
	used       blk.Bandwidth
	allocation blk.Bandwidth
}

// stepped returns the allocation that the VM asks for next.
func (b *bid) stepped() blk.Bandwidth {
	asked := max(b.allocation, b.used) * (1 + allocationStep)
	if b.status == statusUnder {
		asked = max(b.allocation*(1-allocationStep), b.used*(1+allocationStep))
	}
	if limit := b.vm.slo.MaxBandwidth; limit > 0 {
		asked = min(asked, limit)
	}
	return asked
}

// entitled returns what the VM may have when a weight of 1 gets level.
func (b *bid) entitled(level blk.Bandwidth) blk.Bandwidth {
	return max(b.vm.slo.Bandwidth, level*blk.Bandwidth(b.vm.weight()))
}

// takes returns what it would use of that.
func (b *bid) takes(level blk.Bandwidth) blk.Bandwidth {
	if b.status == statusUnder {
		return min(b.used, b.entitled(level))
	}
	return min(b.stepped(), b.entitled(level))
}

// allocate is the paper's Algorithm 1, with what the disk has just carried as its
// capacity. It sets each allocation, and returns what a weight of 1 is entitled to.
func allocate(bids []bid) (level blk.Bandwidth) {
	var capacity, weight, highest blk.Bandwidth
	for i := range bids {
		b := &bids[i]
		capacity += b.used
		weight += blk.Bandwidth(b.vm.weight())
		highest = max(highest, b.stepped()/blk.Bandwidth(b.vm.weight()))
	}
	if capacity == 0 {
		return 0
	}
	least := leastOfShare * capacity / weight
	level = max(least, waterLevel(bids, capacity, highest))
	for i := range bids {
		b := &bids[i]
		b.allocation = max(least*blk.Bandwidth(b.vm.weight()), min(b.stepped(), b.entitled(level)))
	}
	return level
}

// waterLevel returns the highest level, up to high, at which all the VMs fit in capacity.
func waterLevel(bids []bid, capacity, high blk.Bandwidth) blk.Bandwidth {
	var low blk.Bandwidth
	for range bisections {
		level := (low + high) / 2
		var taken blk.Bandwidth
		for i := range bids {
			taken += bids[i].takes(level)
		}
		if taken > capacity {
			high = level
		} else {
			low = level
		}
	}
	return low
}
