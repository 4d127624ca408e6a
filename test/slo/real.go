package main

import (
	"fmt"
	"path/filepath"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/cases"
	"flubber/test/internal/rig"
)

const (
	readerP99 = 5 * time.Millisecond
	hogKeeps  = 0.7 // of its rate when alone
)

func realDiskRun() run {
	return run{name: "reader-and-hog/real", alone: true, measure: measureRealDisk}
}

// measureRealDisk sets a shallow reader beside a hog, on a file of this machine's file system.
func measureRealDisk(t rig.T) []line {
	reader := cases.VM{
		Name: "reader", Latency: 2 * time.Millisecond, P99: readerP99, Size: 256 * blk.MiB,
		Load: frontend.Load{Op: blk.Read, BlockSize: 4 * blk.KiB, Depth: 1, Random: true},
	}
	hog := cases.VM{
		Name: "hog", Offset: reader.Size, Size: blk.GiB,
		Load: frontend.Load{Op: blk.Read, BlockSize: blk.MiB, Depth: 32},
	}
	both := cases.Case{VMs: []cases.VM{reader, hog}}

	// Reads of holes would never reach the disk.
	image := filepath.Join(rig.Dir(t), "disk.img")
	rig.Run(t, "fio", "--name=fill", "--rw=write", "--bs=1M", "--direct=1", "--end_fsync=1", "--refill_buffers",
		"--filename="+image, fmt.Sprint("--size=", reader.Size+hog.Size))
	d := rig.StartDaemon(t, both.Config(image, ""))

	// A virtual disk's speed drifts, so the hog runs alone both before and after.
	short := cases.Timing{WarmUp: *warmUp / 5, Window: *window / 2}
	lone := func() blk.Bandwidth { return driveVhost(t, d, []cases.VM{hog}, short)[0].Got.Bandwidth() }
	before := lone()
	together := driveVhost(t, d, both.VMs, cases.Timing{WarmUp: short.WarmUp, Window: *window})
	alone := (before + lone()) / 2

	read, kept := together[0], together[1].Got.Bandwidth()
	return []line{
		{
			vm:     reader.Name,
			target: reader.Target() + ", p99 " + cases.Milliseconds(readerP99),
			actual: read.Actual() + ", p99 " + cases.Milliseconds(read.Got.P99),
			met:    read.Met() && read.Got.Mean <= reader.Latency && read.Got.P99 < readerP99,
		},
		{
			vm:     hog.Name,
			target: fmt.Sprintf("%.0f%% of %s", 100*hogKeeps, cases.Megabytes(alone)),
			actual: fmt.Sprintf("%.0f%%, %s", 100*kept/alone, cases.Megabytes(kept)),
			met:    together[1].Met() && kept >= hogKeeps*alone,
		},
	}
}
