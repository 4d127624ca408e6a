package observe

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/operator/trace"
	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/rig"
)

// BenchmarkReport reports on ten million events of 50 VMs, and has blkparse sum up the same file.
func BenchmarkReport(b *testing.B) {
	prefix := filepath.Join(rig.Dir(b), "large")
	var names []string
	for i := range 50 {
		names = append(names, fmt.Sprint("vm", i))
	}
	writeTrace(b, trace.FileName(prefix, 0), names, 3_333_334)
	program := rig.Binary(b, "flubberctl")
	for b.Loop() {
		ours, memory := measure(b, program, "trace", "report", prefix, "--html", prefix+".html")
		theirs, _ := measure(b, rig.Tool(b, "blkparse"), "-i", prefix, "-O", "-d", os.DevNull)
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(ours.Seconds(), "s")
		b.ReportMetric(memory, "peak-MB")
		b.ReportMetric(float64(len(rig.ReadFile(b, prefix+".html")))/1e6, "page-MB")
		b.ReportMetric(ours.Seconds()/theirs.Seconds(), "of-blkparse")
	}
}

func measure(b *testing.B, program string, args ...string) (_ time.Duration, peakMegabytes float64) {
	cmd, began := exec.Command(program, args...), time.Now()
	rig.Check(b, cmd.Run())
	return time.Since(began), float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) * 1024 / 1e6
}

// BenchmarkRecordingCost drives 4 KiB random reads at depth 32 over vhost-user,
// in turns with and without a recording. Each loop is one pair of turns.
func BenchmarkRecordingCost(b *testing.B) {
	for _, c := range []struct {
		name, dir string
		poll      bool
	}{{"disk", "/var/tmp", false}, {"tmpfs", "/dev/shm", false}, {"tmpfs-polled", "/dev/shm", true}} {
		b.Run(c.name, func(b *testing.B) {
			d, load := startLoad(b, c.dir, c.poll)
			var rates, kept []float64
			var dropped int64
			for b.Loop() {
				plain := turn(load)
				recording := record(b, d, d.Path("cost"))
				rates, kept = append(rates, plain), append(kept, turn(load)/plain)
				recording.Signal(syscall.SIGINT)
				var saved trace.Saved
				rig.Check(b, json.Unmarshal([]byte(recording.Succeed()), &saved))
				rig.Check(b, os.Remove(saved.Path))
				dropped += saved.Dropped
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(rates), "IOPS")
			b.ReportMetric(100*(1-median(kept)), "%-lost")
			b.ReportMetric(float64(dropped), "dropped")
		})
	}
}

func startLoad(b *testing.B, under string, poll bool) (*rig.Daemon, *frontend.Run) {
	image, err := os.CreateTemp(under, "flubber-image-")
	rig.Check(b, err)
	b.Cleanup(func() { _ = os.Remove(image.Name()) })
	rig.Check(b, image.Close())
	rig.Run(b, "dd", "if=/dev/urandom", "of="+image.Name(), "bs=1M", "count=256", "conv=fsync")
	d := rig.StartDaemon(b, fmt.Sprintf("[vm.a]\niops = 1000\nlatency = \"20ms\"\n[volume.a]\npath = %q\n", image.Name()))
	disk, err := frontend.Dial(b.Context(), d.Vhost("a"), frontend.Options{Poll: poll})
	rig.Check(b, err)
	b.Cleanup(disk.Close)
	load, err := disk.Queue(0).Start(frontend.Load{Op: blk.Read, BlockSize: 4 * blk.KiB, Depth: 32, Random: true})
	rig.Check(b, err)
	return d, load
}

func turn(load *frontend.Run) float64 {
	load.Window()
	time.Sleep(500 * time.Millisecond)
	return float64(load.Window().IOPS())
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
