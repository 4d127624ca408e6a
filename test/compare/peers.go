package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/test/internal/cases"
)

const (
	cgroups = "/sys/fs/cgroup"
	queue   = "/sys/block/vda/queue"
	// maxWeight is BFQ's. io.cost allows more, but needs no more.
	maxWeight = 1000
)

// peer is a kernel scheduler and the settings that are worth trying with it.
type peer struct {
	name       string
	tunings    []tuning
	depths     []int
	weightFile string    // in each cgroup
	weights    []float64 // to start from, if it takes weights
}

// tuning is a description and the commands that bring it about.
type tuning struct{ name, script string }

type settings struct {
	peer
	tuning tuning
	depth  int // commands that the guest gives the disk at once
}

// BFQ orders only what it holds back, so it starts with a shallow queue at the disk.
func plainBFQ() peer {
	return peer{name: "BFQ", depths: []int{4, 1, 32}, tunings: []tuning{
		bfq("low_latency=0", "timeout_sync=60"),
		bfq("low_latency=0", "timeout_sync=100"),
		bfq("low_latency=0", "timeout_sync=40", "strict_guarantees=1"),
		bfq("low_latency=0", "slice_idle=0"),
		bfq(),
	}}
}

func weightedBFQ(weights []float64) peer {
	p := plainBFQ()
	p.name, p.weightFile, p.weights = "BFQ with weights", "io.bfq.weight", weights
	return p
}

func weightedIOCost(spec diskmodel.Spec, weights []float64) peer {
	// The latencies also set how often the controller plans, so a fixed rate has them too.
	const (
		fixed     = "rlat=25000 wlat=25000 min=100 max=100"
		byLatency = "rpct=95 rlat=60000 wpct=95 wlat=60000 min=25 max=400"
	)
	p := peer{name: "io.cost", depths: []int{32, 4}, weightFile: "io.weight", weights: weights}
	for _, percent := range []int{100, 75, 55, 40} {
		p.tunings = append(p.tunings, ioCost(spec, percent, "none", fixed))
	}
	p.tunings = append(p.tunings,
		ioCost(spec, 75, "none", byLatency), ioCost(spec, 75, "mq-deadline", fixed), ioCost(spec, 75, "mq-deadline", byLatency))
	return p
}

// useElevator also undoes a trap: a small depth shrinks nr_requests with it,
// which would leave the elevator nothing to choose from.
func useElevator(name string) string {
	script := "echo " + name + " >" + queue + "/scheduler\n"
	if name != "none" {
		script += "echo 2048 >" + queue + "/nr_requests\n"
	}
	return script
}

func bfq(parameters ...string) tuning {
	script := []string{useElevator("bfq")}
	for _, parameter := range parameters {
		key, value, _ := strings.Cut(parameter, "=")
		script = append(script, fmt.Sprintf("echo %s >%s/iosched/%s\n", value, queue, key))
	}
	return tuning{name: strings.Join(parameters, " "), script: strings.Join(script, "")}
}

// ioCost gives the controller the disk's true costs, which Flubber has to learn,
// and has it use a percentage of the disk. The percentage goes into the model,
// because the kernel takes many seconds to follow a change of min and max.
func ioCost(spec diskmodel.Spec, percent int, elevator, qos string) tuning {
	part := float64(percent) / 100
	small := spec.Overhead + spec.Rate.Time(4*blk.KiB)
	model := fmt.Sprintf("rbps=%.0[1]f wbps=%.0[1]f rseqiops=%.0[2]f wseqiops=%.0[2]f rrandiops=%.0[3]f wrandiops=%.0[3]f",
		part*float64(spec.Rate), part/small.Seconds(), part/(small+positioning(spec)).Seconds())
	name := fmt.Sprintf("elevator %s, model at %d%%, %s", elevator, percent, qos)
	return tuning{name: name, script: useElevator(elevator) + fmt.Sprintf(`
		echo $(cat /sys/block/vda/dev) ctrl=user model=linear %[2]s >%[1]s/io.cost.model
		echo $(cat /sys/block/vda/dev) enable=1 ctrl=user %[3]s >%[1]s/io.cost.qos
`, cgroups, model, qos)}
}

// positioning is about what a random request within one VM's image takes: a short
// seek and half a turn, or half of that where the disk can choose among several.
func positioning(spec diskmodel.Spec) time.Duration {
	cost := spec.Seek/6 + time.Duration(float64(time.Minute)/spec.RPM/2)
	if spec.Queue > 1 {
		return cost / 2
	}
	return cost
}

// needs returns weights in proportion to the disk time that each VM's target takes.
func needs(c cases.Case, spec diskmodel.Spec) []float64 {
	var shares []float64
	for _, vm := range c.VMs {
		iops := max(float64(vm.IOPS), float64(vm.Backup)/float64(vm.Load.BlockSize))
		if vm.Latency > 0 {
			iops = max(iops, float64(vm.Load.Depth)/vm.Latency.Seconds()) // Little's law
		}
		cost := spec.Overhead + spec.Rate.Time(vm.Load.BlockSize)
		if vm.Load.Random {
			cost += positioning(spec)
		}
		shares = append(shares, iops*cost.Seconds())
	}
	return normalize(shares)
}

func normalize(weights []float64) []float64 {
	scale := maxWeight / slices.Max(weights)
	for i, w := range weights {
		weights[i] = max(1, math.Round(w*scale))
	}
	return weights
}

// script loads the driver afresh, which sets its depth and forgets the last settings.
func (s settings) script(vms []cases.VM) string {
	var script strings.Builder
	fmt.Fprintf(&script, "rmmod virtio_blk; insmod /modules/virtio_blk.ko queue_depth=%d\n%s", s.depth, s.tuning.script)
	for i, vm := range vms {
		fmt.Fprintf(&script, "rmdir %[1]s/%[2]s 2>/dev/null || true; mkdir %[1]s/%[2]s\n", cgroups, vm.Name)
		if s.weights != nil {
			fmt.Fprintf(&script, "echo %.0f >%s/%s/%s\n", s.weights[i], cgroups, vm.Name, s.weightFile)
		}
	}
	return script.String()
}

func (s settings) String() string {
	parts := []string{fmt.Sprint("depth ", s.depth)}
	if s.tuning.name != "" {
		parts = append(parts, s.tuning.name)
	}
	if s.weights != nil {
		parts = append(parts, "weights "+strings.ReplaceAll(strings.Trim(fmt.Sprint(s.weights), "[]"), " ", ":"))
	}
	return strings.Join(parts, ", ")
}
