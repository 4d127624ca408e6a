package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/rig"
)

// cpuTime returns what all threads of a process have used, the kernel's io_uring workers among them.
func cpuTime(t rig.T, pid int) time.Duration {
	const scheduled = 2 // as clock_getcpuclockid makes a clock's ID
	var used unix.Timespec
	rig.Check(t, unix.ClockGettime(int32(^pid<<3|scheduled), &used))
	return time.Duration(used.Nano())
}

// serverTime is cpuTime with that of the process's children, which is where a qcow2 volume's work is done.
func serverTime(t rig.T, pid int) time.Duration {
	used := cpuTime(t, pid)
	lists, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	rig.Check(t, err)
	if len(lists) == 0 {
		t.Fatalf("this kernel does not list a process's children; it needs CONFIG_PROC_CHILDREN")
	}
	for _, list := range lists {
		children, _ := os.ReadFile(list) // the thread may have ended
		for field := range strings.FieldsSeq(string(children)) {
			child, err := strconv.Atoi(field)
			rig.Check(t, err)
			used += cpuTime(t, child)
		}
	}
	return used
}

func attach(t rig.T, socket string, poll bool) *frontend.Disk {
	ctx, cancel := context.WithTimeout(context.Background(), rig.Timeout)
	defer cancel()
	d, err := frontend.Dial(ctx, socket, frontend.Options{Poll: poll})
	rig.Check(t, err)
	t.Cleanup(d.Close)
	return d
}

// driveVhost puts the case's load on each socket, and adds up what they get.
func (c benchCase) driveVhost(t rig.T, pid int, sockets ...string) (s sample) {
	var disks []*frontend.Disk
	for _, socket := range sockets {
		disks = append(disks, attach(t, socket, c.protocol == polled))
	}
	load := frontend.Load{Op: c.workload.op(), BlockSize: c.workload.blockSize(), Random: c.workload.random(), Depth: c.depth}
	if c.workload == commit {
		load.FlushEvery = 1
	}
	var runs []*frontend.Run
	for i, d := range disks {
		load.Seed = uint64(i)
		run, err := d.Queue(0).Start(load)
		rig.Check(t, err)
		runs = append(runs, run)
	}
	time.Sleep(*window / 5)
	for _, run := range runs {
		run.Window()
	}
	began, server, own := time.Now(), serverTime(t, pid), cpuTime(t, os.Getpid())
	time.Sleep(*window)
	for _, run := range runs {
		r := run.Window()
		if r.Errors != 0 {
			t.Fatalf("%s: %d requests failed", c.name(), r.Errors)
		}
		s.iops += float64(r.IOPS()) / float64(1+load.FlushEvery)
	}
	elapsed := time.Since(began).Seconds()
	s.cpu = float64((serverTime(t, pid) - server).Microseconds()) / (s.iops * elapsed)
	s.generator = (cpuTime(t, os.Getpid()) - own).Seconds() / elapsed
	for _, run := range runs {
		rig.Check(t, run.Stop())
	}
	return s
}

func (c benchCase) driveNBD(t rig.T, s server) sample {
	before := cpuTime(t, s.pid)
	measured, requests := c.fio(t, "--ioengine=nbd", "--uri=nbd+unix:///?socket="+s.socket)
	measured.cpu = float64((cpuTime(t, s.pid) - before).Microseconds()) / requests
	return measured
}

func (c benchCase) driveFile(t rig.T, image, engine string) sample {
	args := []string{"--ioengine=" + engine, "--filename=" + image, "--invalidate=0"}
	if c.medium == disk {
		args = append(args, "--direct=1")
	}
	if c.workload == commit {
		args = append(args, "--fdatasync=1")
	}
	if engine != "psync" {
		// Take every completion that is there, and submit their successors together.
		args = append(args, fmt.Sprint("--iodepth_batch_complete_max=", c.depth), fmt.Sprint("--iodepth_batch_submit=", c.depth))
	}
	measured, _ := c.fio(t, args...)
	return sample{iops: measured.iops, cpu: measured.generator * 1e6 / measured.iops}
}

func (c benchCase) fio(t rig.T, args ...string) (s sample, requests float64) {
	output := rig.Run(t, "fio", append([]string{
		"--name=bench", "--output-format=json", "--thread", "--time_based", "--norandommap", "--gtod_reduce=1", "--disk_util=0",
		fmt.Sprintf("--runtime=%dms", window.Milliseconds()), fmt.Sprint("--size=", imageSize),
		"--rw=" + strings.TrimSuffix(string(c.workload), "+flush"), fmt.Sprint("--bs=", c.workload.blockSize()), fmt.Sprint("--iodepth=", c.depth),
	}, args...)...)
	type direction struct {
		IOPS     float64 `json:"iops"`
		Requests float64 `json:"total_ios"`
	}
	var report struct {
		Jobs [1]struct {
			Read, Write direction
			User        float64 `json:"usr_cpu"`
			System      float64 `json:"sys_cpu"`
		}
	}
	// Its NBD engine prints a line before the report.
	rig.Check(t, json.Unmarshal([]byte(output[max(0, strings.IndexByte(output, '{')):]), &report))
	job := report.Jobs[0]
	return sample{iops: job.Read.IOPS + job.Write.IOPS, generator: (job.User + job.System) / 100}, job.Read.Requests + job.Write.Requests
}
