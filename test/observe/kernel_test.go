package observe

import (
	"math"
	"os"
	"path/filepath"
	"testing"

	"flubber/blk"
	"flubber/internal/operator/report"
	"flubber/internal/operator/trace"
	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

// The load has merges (buffered writes), splits (large reads), flushes, a
// discard, and seeks of every class, from both CPUs at once. Before it, reads of
// one sector show when tracing has begun.
const recordInGuest = `
mount -t debugfs none /sys/kernel/debug
mount -t tmpfs none /mnt
cd /mnt
truncate -s 64G image
losetup /dev/loop0 image
echo mq-deadline > /sys/block/loop0/queue/scheduler
echo 128 > /sys/block/loop0/queue/max_sectors_kb
/usr/bin/blktrace -b 32 -n 128 -d /dev/loop0 -o kernel >/dev/null &
tracer=$!
until [ -s kernel.blktrace.0 -o -s kernel.blktrace.1 ]; do
	/usr/bin/dd if=/dev/loop0 of=/dev/null bs=512 count=150 skip=100000 iflag=direct
done
taskset 1 /usr/bin/dd if=/dev/loop0 of=/dev/null bs=16k count=300 iflag=direct &
reader=$!
taskset 2 /usr/bin/dd if=/dev/loop0 of=/dev/null bs=1M count=8 skip=40000 iflag=direct
taskset 2 /usr/bin/dd if=/dev/zero of=/dev/loop0 bs=4k count=500 seek=1000000 conv=fsync,notrunc
taskset 2 blkdiscard -o 8589934592 -l 1048576 /dev/loop0
wait $reader
kill -TERM $tracer
wait $tracer
tar -cf /dev/vda kernel.blktrace.*
sync
`

// kernelTrace records with blktrace on a loop device. That happens in a guest,
// since a host under kernel lockdown does not allow it.
func kernelTrace(t *testing.T) (prefix string) {
	dir := rig.Dir(t)
	archive := rig.Image(t, filepath.Join(dir, "archive"), 64<<20)
	g := guest.Boot(t, guest.Options{
		CPUs: 2, Modules: []string{"loop"}, Programs: []string{"blktrace", "dd"},
		Args: []string{"-drive", "if=virtio,format=raw,file=" + archive},
	})
	g.Run(recordInGuest)
	rig.Run(t, "tar", "-xf", archive, "-C", dir)
	return filepath.Join(dir, "kernel")
}

func TestKernelTraceAgreesWithBlkparse(t *testing.T) {
	prefix := kernelTrace(t)
	events, cpu0, cpu1 := blkparse(t, prefix), trace.FileName(prefix, 0), trace.FileName(prefix, 1)
	run := reportOn(t, prefix)
	checkAgainstBlkparse(t, run, events)
	if s := run.Seeks; s.Zero == 0 || s.Near+s.Far == 0 || run.Events.Queued == run.Events.Dispatched {
		t.Errorf("the trace is too plain to show anything: %+v, %+v", run.Events, s)
	}
	checkProcesses(t, run, events)

	t.Run("named by its files", func(t *testing.T) { checkAgainstBlkparse(t, reportOn(t, cpu0, cpu1), events) })
	t.Run("merged by blkparse", func(t *testing.T) {
		rig.Run(t, "blkparse", "-O", "-i", prefix, "-d", prefix+".bin")
		checkAgainstBlkparse(t, reportOn(t, prefix+".bin"), events)
	})
	t.Run("files joined end to end", func(t *testing.T) {
		rig.WriteFile(t, prefix+".joined", rig.ReadFile(t, cpu1)+rig.ReadFile(t, cpu0))
		checkAgainstBlkparse(t, reportOn(t, prefix+".joined"), events)
	})
	t.Run("blkparse's text", func(t *testing.T) {
		rig.Run(t, "blkparse", "-i", prefix, "-o", prefix+".txt")
		fromText := reportOn(t, prefix+".txt")
		checkAgainstBlkparse(t, fromText, events)
		checkProcesses(t, fromText, events)
	})
	t.Run("issues and completions only", func(t *testing.T) {
		rig.Run(t, "blkparse", "-a", "issue", "-a", "complete", "-i", prefix, "-o", prefix+".device")
		var issued, flushes int64
		for _, vm := range reportOn(t, prefix+".device").VMs {
			issued, flushes = issued+vm.Requests.Sum()-vm.Untimed, flushes+vm.Requests.Flush
		}
		if flushes == 0 || issued != run.Events.Dispatched {
			t.Errorf("of %d requests issued, the report has %d, with %d flushes", run.Events.Dispatched, issued, flushes)
		}
	})
	t.Run("replayed", func(t *testing.T) {
		workload, err := trace.LoadWorkload(prefix, trace.AllProcesses, 0, 0)
		if rig.Check(t, err); int64(len(workload.Requests)) < run.Events.Queued || workload.Span < 40000*blk.MiB {
			t.Errorf("%d requests over %d bytes", len(workload.Requests), workload.Span)
		}
	})
	t.Run("truncated", func(t *testing.T) {
		rig.Check(t, os.Truncate(cpu0, int64(len(rig.ReadFile(t, cpu0))/16*8+3)))
		wantText(t, "standard error", flubberctl(t, "trace", "report", prefix).Stderr, "warning: "+cpu0+" is truncated")
		if got := reportOn(t, prefix).Events.Queued; got == 0 || got >= run.Events.Queued {
			t.Errorf("%d of %d requests are left", got, run.Events.Queued)
		}
	})
}

// checkProcesses wants every request that a process queued followed to its end,
// through merges and splits, and the plain reader's latency right.
func checkProcesses(t *testing.T, run *report.Run, events []event) {
	requests, bytes := map[int64]int64{}, map[int64]blk.Bytes{}
	for _, e := range events {
		if e.action == "Q" && e.sectors != 1 {
			requests[e.pid]++
			if e.transfers() {
				bytes[e.pid] += blk.Bytes(e.sectors) * blk.Sector
			}
		}
	}
	var reader *report.VM
	for _, vm := range run.VMs {
		pid, n := int64(vm.PID), vm.Requests
		got := n.Read + n.Write + n.Flush + n.Discard
		if requests[pid] > 0 && (got != requests[pid] || vm.Bytes.Read+vm.Bytes.Write != bytes[pid]) {
			t.Errorf("%s[%d] queued %d requests of %d bytes; the report has %+v and %+v", vm.Name, pid, requests[pid], bytes[pid], n, vm.Bytes)
		}
		if delete(requests, pid); n.Read == 300 && vm.Name == "dd" {
			reader = vm
		}
	}
	if len(requests) > 0 || reader == nil {
		t.Fatalf("the report lacks the processes %v, or the reader", requests)
	}
	var total float64
	for _, e := range events {
		if e.sectors == 32 && e.sector < 300*32 {
			total += map[string]float64{"Q": -e.seconds, "C": e.seconds}[e.action]
		}
	}
	if math.Abs(reader.LatencySeconds-total/300) > 1e-9 {
		t.Errorf("the reader's mean latency is %g s by blkparse, and %g s by the report", total/300, reader.LatencySeconds)
	}
}
