//go:build ceph

// Package ceph_test runs two daemons on a real Ceph cluster. "make ceph" runs it.
package ceph_test

import (
	"flag"
	"fmt"
	"math"
	"testing"
	"time"

	"flubber/internal/daemon/control"
	"flubber/test/internal/rig"
)

const imageSize = "64M"

var (
	threshold = flag.Duration("threshold", 10*time.Millisecond, "the disks' latency_threshold")
	settle    = flag.Duration("settle", 10*time.Second, "how long the hosts get to settle")
	window    = flag.Duration("window", 10*time.Second, "how long the shares are measured")
)

// host is a daemon with one VM, whose volume is an RBD image.
type host struct {
	*rig.Daemon
	uri    string
	area   string
	weight int
}

// sharing is how the hosts divide the cluster.
type sharing string

const (
	unshared  sharing = "not shared"
	byLatency sharing = "by latency"
	pooled    sharing = "with an area"
)

func (h host) start(how sharing) {
	var disk string
	if how != unshared {
		disk = fmt.Sprintf("shared = true\nlatency_threshold = %q\n", *threshold)
	}
	if how == pooled {
		disk += fmt.Sprintf("shared_area = %q", h.area)
	}
	h.Configure(fmt.Sprintf("[vm.a]\nweight = %d\n[volume.a]\npath = %q\ndisk = \"ceph\"\n[disk.ceph]\n%s", h.weight, h.uri, disk))
	h.Start()
}

func (h host) fio(t *testing.T, args ...string) *rig.Process {
	return rig.Start(t, "fio", append([]string{"--name=vm", "--thread", "--ioengine=nbd", "--uri=" + h.NBDURI("a"), "--size=" + imageSize}, args...)...)
}

func TestTwoDaemonsOnOneCluster(t *testing.T) {
	c := startCluster(t)
	rig.Run(t, "rbd", "create", "--size", "1M", "--image-feature", "layering", "vms/area")
	hosts := [2]host{{rig.NewDaemon(t), c.export("light"), c.serve("area"), 1}, {rig.NewDaemon(t), c.export("heavy"), c.serve("area"), 3}}

	var verifying []*rig.Process
	for _, h := range hosts {
		h.start(pooled)
		verifying = append(verifying, h.fio(t, "--rw=randwrite", "--bsrange=512-64k", "--iodepth=16", "--fsync=200",
			"--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0"))
	}
	for i, fio := range verifying {
		fio.Succeed()
		hosts[i].Stop()
	}
	t.Log("fio verified both images")

	measure(t, hosts, unshared)
	measure(t, hosts, byLatency)
	if ratio := measure(t, hosts, pooled); math.Abs(ratio/3-1) > 0.25 {
		t.Errorf("weights of 1:3 give 1:%.2f", ratio)
	}
}

// measure prints what each host gets of the cluster when both keep it full, and returns the ratio.
func measure(t *testing.T, hosts [2]host, label sharing) float64 {
	var loads []*rig.Process
	for _, h := range hosts {
		h.start(label)
		loads = append(loads, h.fio(t, "--rw=randread", "--bs=4k", "--iodepth=128", "--time_based", "--runtime=1h"))
	}
	totals := func() [2]control.Totals { return [2]control.Totals{hosts[0].VM("a").Total, hosts[1].VM("a").Total} }
	time.Sleep(*settle)
	began, before := time.Now(), totals()
	time.Sleep(*window)
	elapsed, after := time.Since(began), totals()

	var reads [2]float64
	for i, h := range hosts {
		reads[i] = float64(after[i].Requests.Read - before[i].Requests.Read)
		if reads[i] == 0 || after[i].Errors > 0 {
			t.Fatalf("%s: the host of weight %d made %.0f reads with %d errors", label, h.weight, reads[i], after[i].Errors)
		}
		t.Logf("%-14s  weight %d: %6.0f IOPS, %5.1f ms at the cluster", label, h.weight, reads[i]/elapsed.Seconds(),
			1000*(after[i].DeviceTimeSeconds-before[i].DeviceTimeSeconds)/reads[i])
		loads[i].Kill()
		h.Stop()
	}
	t.Logf("%-14s  shares 1:%.2f", label, reads[1]/reads[0])
	return reads[1] / reads[0]
}
