package vbc

import (
	"cmp"
	"slices"

	"flubber/blk"
)

// tier is one kind of claim on the disk. They are granted in this order.
type tier int

const (
	floorTier      tier = iota // B
	backgroundTier             // the background share
	latencyTier                // what it takes beyond B to meet L
	tailTier                   // and to keep the slowest requests near L too
	tiers
)

const (
	// grantable is the part of the disk that claims can have. The rest absorbs
	// errors of estimate, and is lent.
	grantable blk.Share = 0.99
	// grantableOverbooked is less, so that VMs within their share are not kept waiting.
	grantableOverbooked blk.Share = 0.97
	// slack is the part that is not granted for tails alone.
	slack blk.Share = 0.1
	// nearMiss is how far beyond the room that is left a claim is still worth
	// granting in part. A queue too deep for its L earns nothing by it.
	nearMiss blk.Share = 0.2
)

// claim is what one VM needs of the disk.
type claim struct {
	vm      *vm
	weight  float64
	needs   [tiers]blk.Share // each beyond those before it
	wants   blk.Share        // its needs if it sent without pause
	fair    blk.Share        // its weighted share
	sated   bool             // it sends less than it could claim
	asked   blk.Share        // of the present fill
	granted blk.Share
}

// need returns what meets the VM's SLO.
func (c *claim) need() blk.Share { return c.needs[floorTier] + c.needs[latencyTier] }

// grant divides the disk among claims, which it reorders, and returns the room that is left.
func grant(claims []claim) (room blk.Share) {
	var floors blk.Share
	for i := range claims {
		floors += claims[i].needs[floorTier]
	}
	if floors > grantable {
		return fill(claims, grantableOverbooked, func(c *claim) blk.Share {
			// A VM near its share must not lose it through one burst.
			if c.need() <= 2*c.fair {
				return max(c.needs[floorTier], min(c.fair, c.need()+c.needs[tailTier]))
			}
			return c.needs[floorTier]
		})
	}
	var free blk.Share
	room = grantable
	for t := range tiers {
		if t == tailTier {
			// Deadlines keep their meaning only while some time is owed to nobody.
			free = min(room, slack)
			room -= free
		}
		before := room
		room = fill(claims, room, func(c *claim) blk.Share {
			hopeless := c.needs[t] > before+nearMiss || t == tailTier && c.granted < c.need()*0.999
			if t >= latencyTier && hopeless {
				return 0
			}
			return c.needs[t]
		})
	}
	return room + free
}

// load returns the part of the disk that the claims within its reach take.
func load(claims []claim) blk.Share {
	var firm, extra blk.Share
	for i := range claims {
		firm += claims[i].needs[floorTier] + claims[i].needs[backgroundTier]
	}
	for i := range claims {
		if need := claims[i].needs[latencyTier]; firm+need <= grantable+nearMiss {
			extra += need
		}
	}
	return firm + extra
}

// fill divides room by weighted max-min: a claim below its share is granted,
// and what it leaves raises the others' shares. It returns what is left.
func fill(claims []claim, room blk.Share, ask func(*claim) blk.Share) blk.Share {
	var asked blk.Share
	var weight float64
	for i := range claims {
		c := &claims[i]
		c.asked = ask(c)
		asked += c.asked
		weight += c.weight
	}
	fits := asked <= room
	if !fits {
		slices.SortFunc(claims, func(a, b claim) int {
			return cmp.Compare(float64(a.asked)/a.weight, float64(b.asked)/b.weight)
		})
	}
	for i := range claims {
		c := &claims[i]
		given := c.asked
		if !fits {
			given = min(given, room*blk.Share(c.weight/max(weight, c.weight)))
		}
		c.granted += given
		room, weight = max(0, room-given), weight-c.weight
	}
	return room
}
