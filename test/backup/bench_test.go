package backup_test

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/testkit/nbdtest"
	"flubber/test/internal/rig"
)

// fill writes a mebibyte of noise at every stride, for so many.
func fill(t rig.T, path string, stride blk.Bytes, count int) {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	rig.Check(t, err)
	defer file.Close()
	noise := nbdtest.Noise(1, blk.MiB)
	for i := range blk.Bytes(count) {
		_, err := file.WriteAt(noise, int64(i*stride))
		rig.Check(t, err)
	}
	rig.Check(t, file.Sync())
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkSparseCopy copies 100 GiB that hold 64 MiB, from flubberd and from qemu-nbd in turn.
func BenchmarkSparseCopy(b *testing.B) {
	d := rig.NewDaemon(b)
	for _, name := range []string{"a.img", "peer.img"} {
		fill(b, rig.Image(b, d.Path(name), int64(100*blk.GiB)), 1600*blk.MiB, 64)
	}
	d.Configure(table("a", "a.img"))
	d.Start()
	d.Ctl("checkpoint", "create", "db", "now")
	sources := map[string]string{"volume": d.BackgroundURI("a"), "checkpoint": d.BackgroundURI("a@now")}
	for name, cache := range map[string]string{"qemu-nbd-direct": "none", "qemu-nbd-cached": "writeback"} {
		rig.Start(b, "qemu-nbd", "-f", "raw", "-r", "-t", "--shared=8", "--cache="+cache, "-k", d.Path(name), d.Path("peer.img"))
		rig.AwaitSocket(b, d.Path(name))
		sources[name] = nbdtest.UnixURI(d.Path(name))
	}
	for _, client := range [][]string{{"nbdcopy"}, {"qemu-img", "convert", "-f", "raw", "-O", "qcow2"}} {
		b.Run(client[0], func(b *testing.B) {
			took := map[string][]float64{}
			for b.Loop() {
				for name, uri := range sources {
					_ = os.Remove(d.Path("copy"))
					began := time.Now()
					rig.Run(b, client[0], slices.Concat(client[1:], []string{uri, d.Path("copy")})...)
					took[name] = append(took[name], time.Since(began).Seconds())
				}
			}
			for name, seconds := range took {
				b.ReportMetric(median(seconds), name+"-s")
			}
		})
	}
}

// BenchmarkTracking writes to an image in memory, with and without changes being tracked.
func BenchmarkTracking(b *testing.B) {
	d := rig.NewDaemon(b)
	image := fmt.Sprint("/dev/shm/flubber-tracking-", os.Getpid())
	b.Cleanup(func() { _ = os.Remove(image) })
	fill(b, rig.Image(b, image, int64(256*blk.MiB)), blk.MiB, 256)
	d.Configure(table("a", image))
	d.Start()
	disk, err := frontend.Dial(b.Context(), d.Vhost("a"), frontend.Options{})
	rig.Check(b, err)
	defer disk.Close()
	iops := func() float64 {
		run, err := disk.Queue(0).Start(frontend.Load{Op: blk.Write, Depth: 32, Random: true})
		rig.Check(b, err)
		time.Sleep(500 * time.Millisecond)
		defer func() { rig.Check(b, run.Stop()) }()
		return float64(run.Window().IOPS())
	}
	var plain, ratios []float64
	for b.Loop() {
		plain = append(plain, iops())
		d.Ctl("checkpoint", "create", "db", "now")
		d.Ctl("checkpoint", "release", "db", "now")
		ratios = append(ratios, iops()/plain[len(plain)-1])
		d.Ctl("checkpoint", "remove", "db", "now")
	}
	b.ReportMetric(median(plain), "untracked-IOPS")
	b.ReportMetric(median(ratios), "tracked/untracked")
}
