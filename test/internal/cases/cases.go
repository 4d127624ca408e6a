// Package cases holds the sets of VMs on which SLOs are measured in real time,
// and judges what each VM got.
package cases

import (
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
)

// Case is a set of VMs that share a disk.
type Case struct {
	Name string
	VMs  []VM
}

// VM is a target and a workload on a slice of the disk.
type VM struct {
	Name    string
	IOPS    blk.IOPS
	Latency time.Duration
	P99     time.Duration // its p99_latency, which Met leaves to the caller
	// Backup, if set, makes this a job on the background socket that should get this much.
	Backup blk.Bandwidth

	Offset, Size blk.Bytes
	Load         frontend.Load // a closed loop with no pause
}

// DiskSize holds every case.
const DiskSize = 128 * blk.GiB

// spacing is the distance between the starts of the VMs' images.
const spacing = 25 * blk.GiB

// All returns the cases for a spinning disk.
func All() []Case { return []Case{pair(), backup(), crowd()} }

// pair is the sequential and the random reader of the Flubber paper.
func pair() Case {
	return layOut("pair", sequential(), random(120, 60*time.Millisecond))
}

// Beside is the pair, with targets that leave a little of the disk over, and a third VM.
func Beside(name string, third VM) Case {
	return layOut(name, sequential(), random(100, 80*time.Millisecond), third)
}

func backup() Case {
	return Beside("backup", VM{
		Name: "backup", Backup: 5e6, Size: 12 * blk.GiB,
		Load: frontend.Load{Op: blk.Read, BlockSize: blk.MiB, Depth: 4},
	})
}

func sequential() VM {
	return VM{
		Name: "sequential", IOPS: 1000, Latency: 80 * time.Millisecond, Size: 2 * blk.GiB,
		Load: frontend.Load{Op: blk.Read, BlockSize: 16 * blk.KiB, Depth: 16},
	}
}

func random(iops blk.IOPS, latency time.Duration) VM {
	return VM{
		Name: "random", IOPS: iops, Latency: latency, Size: blk.GiB,
		Load: frontend.Load{Op: blk.Read, BlockSize: 16 * blk.KiB, Depth: 8, Random: true},
	}
}

// crowd needs about 90% of the disk.
func crowd() Case {
	return layOut("crowd",
		VM{
			Name: "database", IOPS: 50, Latency: 80 * time.Millisecond, Size: blk.GiB,
			Load: frontend.Load{Op: blk.Read, Writes: 0.3, BlockSize: 8 * blk.KiB, Depth: 4, Random: true},
		},
		VM{
			Name: "desktop", IOPS: 15, Latency: 50 * time.Millisecond, Size: blk.GiB,
			Load: frontend.Load{Op: blk.Read, BlockSize: 4 * blk.KiB, Depth: 1, Random: true},
		},
		VM{
			Name: "video", IOPS: 60, Latency: 100 * time.Millisecond, Size: blk.GiB,
			Load: frontend.Load{Op: blk.Read, BlockSize: 256 * blk.KiB, Depth: 4},
		},
		VM{
			Name: "log", IOPS: 200, Latency: 50 * time.Millisecond, Size: blk.GiB,
			Load: frontend.Load{Op: blk.Write, BlockSize: 4 * blk.KiB, Depth: 2},
		},
		VM{
			Name: "hog", IOPS: 5, Latency: 10 * time.Second, Size: 8 * blk.GiB,
			Load: frontend.Load{Op: blk.Read, BlockSize: blk.MiB, Depth: 32},
		},
	)
}

func layOut(name string, vms ...VM) Case {
	for i := range vms {
		vms[i].Offset, vms[i].Load.Seed = blk.Bytes(i)*spacing, uint64(i+1)
	}
	return Case{Name: name, VMs: vms}
}
