package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/cases"
	"flubber/test/internal/rig"
)

// The window is cut into windowSlices, and the neighbour must meet its SLO in each.
const windowSlices = 4

// checkpointRuns back up a VM that writes as fast as it can, beside a neighbour
// whose floor is most of what the disk can spare.
func checkpointRuns() (runs []run) {
	for _, disk := range []struct {
		model string
		scale int
		floor blk.IOPS
	}{{"hdd", 1, 110}, {"array", 4, 750}} {
		for _, writer := range []struct {
			name string
			load frontend.Load
		}{
			{"random", frontend.Load{Op: blk.Write, BlockSize: 4 * blk.KiB, Depth: 8, Random: true}},
			{"sequential", frontend.Load{Op: blk.Write, BlockSize: 256 * blk.KiB, Depth: 4}},
		} {
			c := cases.Case{VMs: []cases.VM{
				{
					Name: "neighbour", IOPS: disk.floor, Latency: 50 * time.Millisecond, Size: blk.GiB,
					Load: frontend.Load{Op: blk.Read, BlockSize: 16 * blk.KiB, Depth: 4 * disk.scale, Random: true},
				},
				{Name: "writer", IOPS: blk.IOPS(20 * disk.scale), Offset: 25 * blk.GiB, Size: 2 * blk.GiB, Load: writer.load},
			}}
			runs = append(runs, run{name: "checkpoint-" + writer.name + "/" + disk.model, alone: true, measure: func(t rig.T) []line {
				return backUpBeside(t, c, disk.model)
			}})
		}
	}
	return runs
}

func backUpBeside(t rig.T, c cases.Case, model string) []line {
	neighbour, writer, image := c.VMs[0], c.VMs[1], cases.SparseDisk(t)
	fillWithNoise(t, image, writer)
	d := rig.StartDaemon(t, c.Config(image, fmt.Sprintf("model = %q\n", model)))
	var loads []*frontend.Run
	for _, vm := range c.VMs {
		disk, err := frontend.Dial(context.Background(), d.Vhost(vm.Name), frontend.Options{})
		rig.Check(t, err)
		defer disk.Close()
		load, err := disk.Queue(0).Start(vm.Load)
		rig.Check(t, err)
		loads = append(loads, load)
	}
	// worst returns the neighbour's worst slice of a window, and the writer's whole.
	worst := func() (least, wrote cases.Outcome) {
		loads[0].Window()
		loads[1].Window()
		for i := range windowSlices {
			time.Sleep(*window / windowSlices)
			if o := (cases.Outcome{VM: neighbour, Got: loads[0].Window()}); i == 0 || o.Margin() < least.Margin() {
				least = o
			}
		}
		return least, cases.Outcome{VM: writer, Got: loads[1].Window()}
	}

	time.Sleep(*warmUp)
	alone, free := worst()
	job := rig.Start(t, d.Binary("flubberctl"), "--run-dir", d.RunDir, "backup", writer.Name, d.Path("backups"))
	beside, paying := worst()
	if job.Exited() {
		job.Succeed()
	}
	background, copied := d.Status().Disks[0].Background.Total.Bytes, d.VM(writer.Name).Total.Bytes.Read
	perSecond := func(bytes int64) string { return cases.Megabytes(blk.Bandwidth(float64(bytes) / window.Seconds())) }
	return []line{
		{"neighbour, before", neighbour.Target(), alone.Actual(), alone.Met()},
		{"neighbour", neighbour.Target(), beside.Actual(), beside.Met() && d.VM(neighbour.Name).Total.Bytes.Write == 0},
		{"writer, before", "", free.Actual(), true},
		{"writer", "", paying.Actual() + ", and reads " + perSecond(copied), paying.Got.Errors == 0 && copied > 0},
		{"backup", "", fmt.Sprintf("reads %s, writes %s of scratch", perSecond(background.Read), perSecond(background.Write)), background.Read > 0},
	}
}

// fillWithNoise gives a VM data that has to be copied.
func fillWithNoise(t rig.T, image string, vm cases.VM) {
	file, err := os.OpenFile(image, os.O_WRONLY, 0)
	rig.Check(t, err)
	defer file.Close()
	_, err = io.CopyN(io.NewOffsetWriter(file, int64(vm.Offset)), rand.NewChaCha8([32]byte{}), int64(vm.Size))
	rig.Check(t, err)
	rig.Check(t, file.Sync())
}
