package vbc

import (
	"cmp"
	"slices"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/testkit/plot"
)

// plotPolicy plots the IOPS of up to three VMs, a, b and c, on a disk that takes
// the same time over each 4 KiB. A column is a second unless ms says otherwise.
func plotPolicy(t *testing.T, config Config) {
	plot.Run(t, "testdata/"+string(config.Kind), func() plot.Step {
		b, streams := newBenchOn(config, diskOf(1000)), map[string]*stream{}
		return func(s plot.Settings, p *plot.Plot) {
			b.model = diskOf(s["disk"])
			var busy []string
			for _, name := range []string{"a", "b", "c"} {
				of := func(key string) float64 { return s[name+"."+key] }
				if _, named := s[name+".depth"]; !named {
					continue
				}
				slo := blk.SLO{
					IOPS: blk.IOPS(of("iops")), MaxIOPS: blk.IOPS(of("max_iops")), Weight: of("weight"), Burst: int(of("burst")),
					Bandwidth: blk.Bandwidth(of("blocks") * float64(block)), Latency: time.Duration(of("latency")) * time.Millisecond,
				}
				if streams[name] == nil {
					streams[name] = b.send(b.add(slo), blk.Read, block*blk.Bytes(cmp.Or(of("size"), 1)), 0)
				}
				own := streams[name]
				if slo != b.vms[own.vm].slo {
					b.SetSLO(b.now, own.vm, slo)
				}
				// One that is not endless sends its depth once in each column.
				for own.endless = of("depth") > 0 && of("once") == 0; own.pending < int(of("depth")); {
					own.submit()
				}
				busy = append(busy, name)
			}
			b.run(time.Duration(cmp.Or(s["ms"], 1000)) * time.Millisecond)
			for _, name := range busy {
				p.Add(name, streams[name].iops)
			}
		}
	})
}

func diskOf(iops float64) blk.CostModel {
	transfer := blk.TransferCost{Rate: blk.Bandwidth(iops * float64(block))}
	return blk.CostModel{Read: transfer, Write: transfer, Flush: 10 * time.Millisecond, WriteZeroes: transfer.Rate}
}

func TestMClock(t *testing.T)      { plotPolicy(t, Config{Kind: MClock}) }
func TestMaxMin(t *testing.T)      { plotPolicy(t, Config{Kind: MaxMin}) }
func TestCreditPaper(t *testing.T) { plotPolicy(t, Config{Kind: CreditPaper, Beta: 4}) }

// order spells the VMs of the first releases.
func (b *bench) order(count int) string {
	var letters strings.Builder
	for _, r := range b.history[:count] {
		letters.WriteByte('a' + byte(r.vm))
	}
	return letters.String()
}

func TestMClockServesTheFloorAtItsPaceAndTheRestByWeight(t *testing.T) {
	b := newBenchOn(Config{Kind: MClock}, diskOf(1000))
	b.send(b.add(blk.SLO{IOPS: 250}), blk.Read, block, 8)
	b.send(b.add(blk.SLO{Weight: 100}), blk.Read, block, 8)
	b.run(time.Second)
	if got, want := b.order(16), "abbbabbbabbbabbb"; got != want {
		t.Errorf("the order is %s, want %s", got, want)
	}
}

func TestCreditPaperServesInRoundsOfBetaTimesTheProportions(t *testing.T) {
	b := newBenchOn(Config{Kind: CreditPaper, Beta: 2}, diskOf(1000))
	b.send(b.add(blk.SLO{IOPS: 300}), blk.Read, block, 50)
	b.send(b.add(blk.SLO{IOPS: 100}), blk.Read, block, 50)
	b.run(time.Second)
	for round := range slices.Chunk([]byte(b.order(32)), 8) {
		if strings.Count(string(round), "a") != 6 {
			t.Errorf("a round is %s, want six of a and two of b", round)
		}
	}
}

func TestFlushesAreNotFree(t *testing.T) {
	for _, kind := range []Kind{MClock, MaxMin} {
		b := newBenchOn(Config{Kind: kind}, diskOf(1000))
		reader := b.send(b.add(blk.SLO{}), blk.Read, block, 8)
		b.send(b.add(blk.SLO{}), blk.Flush, 0, 8)
		b.run(5 * time.Second)
		expectNear(t, string(kind)+": the IOPS of a reader beside flushes", reader.iops, 500, 0.05)
	}
}

func TestServiceElsewhereCountsAgainstAFloor(t *testing.T) {
	for kind, floor := range map[Kind]blk.SLO{MClock: {IOPS: 600}, MaxMin: {Bandwidth: 600 * blk.Bandwidth(block)}} {
		b := newBenchOn(Config{Kind: kind}, diskOf(1000))
		spread := b.send(b.add(floor), blk.Read, block, 8)
		b.send(b.add(blk.SLO{Weight: 100}), blk.Read, block, 8)
		var here float64
		for range 100 {
			b.Elsewhere(b.now, spread.vm, blk.Service{Requests: 20, Reserved: 20, Bytes: 20 * block})
			b.run(50 * time.Millisecond)
			here += spread.iops / 100
		}
		expectNear(t, string(kind)+": the IOPS here, beside 400 elsewhere", here, 200, 0.05)
	}
}
