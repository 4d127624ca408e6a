package main

import (
	"cmp"
	"fmt"
	"slices"

	"flubber/blk"
	"flubber/test/internal/rig"
)

type protocol string

const (
	vhost protocol = "vhost"
	// polled is vhost-user with a front end that spins and takes no interrupts.
	polled protocol = "vhost-polled"
	nbd    protocol = "nbd"
)

// workload is named as fio names it. Random ones move 4 KiB, sequential ones 1 MiB.
type workload string

const (
	randomRead  workload = "randread"
	randomWrite workload = "randwrite"
	streamRead  workload = "read"
	streamWrite workload = "write"
	// commit is a random write and then a flush, which count as one request.
	commit workload = "randwrite+flush"
)

func (w workload) random() bool { return w != streamRead && w != streamWrite }

func (w workload) op() blk.Op {
	if w == randomRead || w == streamRead {
		return blk.Read
	}
	return blk.Write
}

func (w workload) blockSize() blk.Bytes {
	if w.random() {
		return 4 * blk.KiB
	}
	return blk.MiB
}

type benchCase struct {
	protocol protocol
	medium   medium
	workload workload
	depth    int
}

func (c benchCase) name() string {
	return fmt.Sprintf("%s/%s/%s/%d", c.protocol, c.medium, c.workload, c.depth)
}

var cases = []benchCase{
	{vhost, disk, randomRead, 1},
	{vhost, disk, randomRead, 32},
	{vhost, disk, randomWrite, 1},
	{vhost, disk, randomWrite, 32},
	{vhost, disk, commit, 1},
	{vhost, disk, streamRead, 8},
	{vhost, disk, streamWrite, 8},
	{vhost, tmpfs, randomRead, 1},
	{vhost, tmpfs, randomRead, 32},
	{polled, disk, randomRead, 1},
	{polled, tmpfs, randomRead, 32},
	{vhost, qcow2, randomRead, 1},
	{vhost, qcow2, randomRead, 32},
	{vhost, qcow2, randomWrite, 32},
	{nbd, disk, randomRead, 1},
	{nbd, disk, randomRead, 32},
	{nbd, tmpfs, randomRead, 1},
	{nbd, tmpfs, randomRead, 32},
}

// sample is the outcome of a turn.
type sample struct {
	iops      float64
	cpu       float64 // the server's, in microseconds a request
	generator float64 // the share of a core that the load generator used
}

// contender is a program, with the settings that might be its best.
type contender struct {
	name     string
	role     role
	settings []*setting
}

type role int

const (
	subject role = iota
	peer
	reference // shown, and not a rival
)

type setting struct {
	name    string
	measure func(t rig.T) sample
	samples []sample
}

func (s *setting) median(of func(sample) float64) float64 {
	var values []float64
	for _, x := range s.samples {
		values = append(values, of(x))
	}
	return median(values)
}

func (s *setting) iops() float64 { return s.median(func(x sample) float64 { return x.iops }) }

type result struct {
	benchCase
	contenders []*contender // each left with its best setting
}

// auditions is the number of rounds in which every setting takes part.
const auditions = 2

// compare has the contenders take turns, so that a disk whose speed drifts treats them alike.
func (b *bench) compare(c benchCase) result {
	image := b.image(c.medium)
	contenders := c.contenders(image)
	for round := 1; round <= *rounds; round++ {
		b.t.Logf("%s: round %d of %d", c.name(), round, *rounds)
		for _, each := range contenders {
			for _, s := range each.settings {
				evict(b.t, image)
				b.turn(func(t rig.T) { s.samples = append(s.samples, s.measure(t)) })
			}
			if round == min(auditions, *rounds) {
				each.settings = []*setting{slices.MaxFunc(each.settings, func(a, b *setting) int { return cmp.Compare(a.iops(), b.iops()) })}
			}
		}
		contenders = append(contenders[1:], contenders[0])
	}
	slices.SortFunc(contenders, func(a, b *contender) int { return cmp.Or(cmp.Compare(a.role, b.role), cmp.Compare(a.name, b.name)) })
	return result{c, contenders}
}

// directModes are QEMU's asynchronous ways to a disk.
var directModes = []string{"io_uring", "native"}

func (c benchCase) contenders(image string) []*contender {
	served := func(name string, r role, start starter, settings ...string) *contender {
		return newContender(name, r, settings, func(t rig.T, setting string) sample {
			s := start(t, c, image, setting)
			if c.protocol == nbd {
				return c.driveNBD(t, s)
			}
			return c.driveVhost(t, s.pid, s.socket)
		})
	}
	all := []*contender{served("flubberd", subject, startFlubberd, "")}
	if *baseline != "" && c.medium != qcow2 {
		all = append(all, served("baseline", reference, startBaseline, ""))
	}
	if *alone {
		return all
	}
	modes, engines := directModes, []string{"io_uring", "libaio"}
	if c.medium == tmpfs {
		engines = []string{"psync", "libaio"}
	}
	if c.medium == tmpfs || c.workload == commit {
		modes = slices.Concat(modes, []string{"threads"})
	}
	if c.workload == commit {
		engines = append(engines, "psync")
	}
	if c.protocol == nbd {
		return append(all, served("qemu-nbd", peer, startQEMUNBD, modes...), served("nbdkit", peer, startNBDKit, "threads=16", "threads=1"))
	}
	if all = append(all, served(storageDaemon, peer, startStorageDaemon, modes...)); c.medium == qcow2 {
		return all
	}
	return append(all, newContender(rawName, reference, engines, func(t rig.T, engine string) sample { return c.driveFile(t, image, engine) }))
}

const (
	rawName       = "raw fio"
	storageDaemon = "qemu-storage-daemon"
)

func newContender(name string, r role, settings []string, measure func(t rig.T, setting string) sample) *contender {
	c := &contender{name: name, role: r}
	for _, s := range settings {
		c.settings = append(c.settings, &setting{name: s, measure: func(t rig.T) sample { return measure(t, s) }})
	}
	return c
}
