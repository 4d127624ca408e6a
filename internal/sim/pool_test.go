package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"flubber/blk"
	"flubber/feedback"
	"flubber/internal/sim/diskmodel"
	"flubber/vbc"
)

// gateways puts a client in front of an array for each volume. Like qemu-nbd, it
// passes on so many commands at once, and the rest wait in a queue of its own.
type gateways struct {
	diskmodel.Disk
	width   int
	passed  [8]int
	waiting [8][]*blk.Command
}

func gatewayOf(c *blk.Command) int { return int(blk.Bytes(c.Address) / apart) }

func (g *gateways) Start(now blk.Time, c *blk.Command) {
	i := gatewayOf(c)
	g.waiting[i] = append(g.waiting[i], c)
	g.pass(now, i)
}

func (g *gateways) Next(now blk.Time) (*blk.Command, blk.Time) {
	c, again := g.Disk.Next(now)
	if c != nil {
		g.passed[gatewayOf(c)]--
		g.pass(now, gatewayOf(c))
	}
	return c, again
}

func (g *gateways) pass(now blk.Time, i int) {
	for ; g.passed[i] < g.width && len(g.waiting[i]) > 0; g.passed[i]++ {
		g.Disk.Start(now, g.waiting[i][0])
		g.waiting[i] = g.waiting[i][1:]
	}
}

// pool has the hosts exchange figures, each at its own moment, until stop is called.
func (a *sharedArray) pool() (stop func()) {
	figures, stopped := make([]feedback.Figures, len(a.hosts)), false
	for i, host := range a.hosts {
		var round func()
		round = func() {
			if !stopped {
				figures[i] = host.Scheduler.Pool(a.Now(), slices.Delete(slices.Clone(figures), i, i+1))
				a.After(250*ms, round)
			}
		}
		a.After(time.Duration(i)*70*ms, round)
	}
	return func() { stopped = true }
}

func behindGateways(capacity blk.IOPS, policy vbc.Kind, weights ...float64) *sharedArray {
	a := newSharedArray(&gateways{Disk: &array{capacity: capacity}, width: 4})
	for _, weight := range weights {
		a.addHost(policy, deep, weight)
	}
	return a
}

func TestHostsWithQueuesOfTheirOwnShareByWeightOnlyWhileTheyPool(t *testing.T) {
	for _, policy := range []vbc.Kind{vbc.Credit, vbc.MClock, vbc.None} {
		t.Run(string(policy), func(t *testing.T) {
			a := behindGateways(2000, policy, 1, 3)
			expectEach(t, "by latency alone", iopsOf(a.measure(2*time.Second, time.Second)), 0.02, 1000, 1000)
			stop := a.pool()
			expectEach(t, "pooled", iopsOf(a.measure(2*time.Second, 2*time.Second)), 0.05, 500, 1500)
			stop()
			expectEach(t, "once the figures are stale", iopsOf(a.measure(6*time.Second, time.Second)), 0.02, 1000, 1000)
		})
	}
}

func TestPooledHostsShareByWeight(t *testing.T) {
	for _, weights := range [][]float64{{1, 1}, {1, 2, 4}, {1, 10}, {2, 2, 1, 1, 3}} {
		t.Run(fmt.Sprint(weights), func(t *testing.T) {
			var sum float64
			for _, weight := range weights {
				sum += weight
			}
			var want []float64
			for _, weight := range weights {
				want = append(want, 2000*weight/sum)
			}
			a := behindGateways(2000, vbc.Credit, weights...)
			a.pool()
			expectEach(t, "IOPS", iopsOf(a.measure(4*time.Second, 3*time.Second)), 0.08, want...)
		})
	}
}

func TestPoolingDoesNoHarmWhereWindowsSuffice(t *testing.T) {
	a := newSharedArray(&array{capacity: 2000})
	for _, weight := range []float64{1, 2, 4} {
		a.addHost(vbc.Credit, deep, weight)
	}
	a.pool()
	a.expectShares(t, 5*time.Second, 3*time.Second)
}

func TestAPooledHostTakesWhatAHeavierOneLeaves(t *testing.T) {
	a := behindGateways(2000, vbc.Credit, 1)
	stopping, modest := deep, deep
	stopping.Stop, modest.Rate = 4*time.Second, 200
	a.addHost(vbc.Credit, stopping, 3)
	a.addHost(vbc.Credit, modest, 5)
	a.pool()
	expectEach(t, "all busy", iopsOf(a.measure(2*time.Second, 2*time.Second)), 0.05, 450, 1350, 200)
	expectEach(t, "after the second stops", iopsOf(a.measure(3*time.Second, time.Second)), 0.02, 1800, 0, 200)
}
