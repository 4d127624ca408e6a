//go:build xen

package xen

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"flubber/test/internal/cases"
)

const benchConfig = `
[volume.ring]
path = "/mnt/ring.img"
[volume.nbd]
path = "/mnt/nbd.img"
`

// backEnds are in the order of their disks' letters. Each has a file of its own in dom0's memory.
var backEnds = []struct{ name, disk string }{
	{"ring", "script=block-flubber,target=ring"},
	{"nbd", "script=block-flubber,target=nbd:nbd"},
	{"blkback", "backendtype=phy,target=/dev/loop0"},
	{"qdisk", "backendtype=qdisk,format=raw,target=/mnt/qdisk.img"},
}

func TestRingIsAQuarterFasterThanTheNBDRoute(t *testing.T) {
	const turns, lead = 3, 1.25
	workloads := []string{"randread", "randwrite"}
	// With Xen's own clock source, each look at the time is a system call.
	const tsc = "clocksource=tsc tsc=reliable"
	h := bootHost(t, machine{config: benchConfig, kernel: tsc, programs: []string{"fio"}, qemu: true, counted: !*realTime})
	var disks, names []string
	for i, b := range backEnds {
		h.Run("dd if=/dev/zero of=/mnt/" + b.name + ".img bs=1M count=16")
		disks, names = append(disks, fmt.Sprintf("'vdev=xvd%c,%s'", 'a'+i, b.disk)), append(names, b.name)
	}
	h.Run("insmod /modules/nbd.ko; losetup /dev/loop0 /mnt/blkback.img")
	h.startDaemon()
	u := h.create("ring", "tsc_mode = 'native'", "extra = '"+kernelLog+" "+tsc+"'", "disk = ["+strings.Join(disks, ", ")+"]")
	h.expect("status", h.attachments(), "attached by nbd: nbd\nattached by xen-ring: ring")

	// The back ends take turns, so that all meet the same noise. Fio works in batches, lest its own system calls be the limit.
	fio := `fio --minimal --thread --ioengine=libaio --direct=1 --bs=4k --iodepth=32 --iodepth_batch_submit=32 --iodepth_batch_complete_max=32 \
		--gtod_reduce=1 --stonewall`
	for _, workload := range workloads {
		for i, b := range backEnds {
			fio += fmt.Sprintf(" --name=%s/%s --rw=%[1]s --filename=/dev/xvd%[3]c", workload, b.name, 'a'+i)
		}
	}
	u.awaitDisk("xvdd")
	rates := map[string][]float64{}
	for range turns {
		for line := range strings.Lines(u.run(unmerged + fio + ` | awk -F';' '{print $3, $8 + $49}'`)) {
			fields := strings.Fields(line)
			rates[fields[0]] = append(rates[fields[0]], h.number(fields[1]))
		}
	}

	rows := []string{cases.Heading(slices.Concat([]string{"IOPS: median (range)"}, names, []string{"ring ÷ nbd"})...)}
	for _, workload := range workloads {
		cells, medians := []string{workload}, map[string]float64{}
		for _, name := range names {
			sorted := slices.Sorted(slices.Values(rates[workload+"/"+name]))
			medians[name] = sorted[turns/2]
			cells = append(cells, fmt.Sprintf("%.0f (%.0f to %.0f)", medians[name], sorted[0], sorted[turns-1]))
		}
		ratio := medians["ring"] / medians["nbd"]
		if rows = append(rows, cases.Row(append(cells, fmt.Sprintf("%.2f", ratio))...)); ratio < lead {
			t.Errorf("%s: the ring has %.2f times the NBD route's IOPS, want %v", workload, ratio, lead)
		}
	}
	t.Logf("\n%s", strings.Join(rows, "\n"))
}
