// Command bench measures flubberd's data path beside back ends that do no
// scheduling, in turn and on the same files, and prints Markdown tables.
package main

import (
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/test/internal/rig"
)

var (
	pattern  = flag.String("run", "", "measure only the cases whose names match this `regexp`")
	list     = flag.Bool("list", false, "print the names of the cases")
	alone    = flag.Bool("alone", false, "leave the peers out")
	rounds   = flag.Int("rounds", 9, "turns for each contender")
	window   = flag.Duration("time", 600*time.Millisecond, "length of a turn")
	diskDir  = flag.String("dir", "/var/tmp", "`directory` on the real disk")
	baseline = flag.String("baseline", "", "`directory` with another flubberd and flubberctl, to measure beside these; \"release\" is the last release")
)

// imageSize is small enough to fill in a moment. Nothing on the host caches it.
const imageSize = blk.GiB

func main() {
	flag.Parse()
	chosen, err := regexp.Compile(*pattern)
	if err != nil || *rounds < 1 || *window < time.Millisecond || flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	wanted := func(name string) bool {
		if *list {
			fmt.Println(name)
		}
		return !*list && chosen.MatchString(name)
	}
	// The load generator gets one core, and leaves the rest to the server.
	runtime.GOMAXPROCS(1)

	rig.Main(func(t rig.T) {
		if *baseline == "release" {
			*baseline = rig.BuildRelease(t)
		}
		b := &bench{t: t, images: map[medium]string{}}
		var results []result
		for _, c := range cases {
			if wanted(c.name()) {
				results = append(results, b.compare(c))
			}
		}
		printResults(results)
		if wanted("guests/busy") {
			b.busyGuests()
		}
		if wanted("guests/hog") {
			b.besideAHog()
		}
		if wanted("guests/idle") {
			b.idleGuests()
		}
		if !*list {
			fmt.Printf("\nMedians of %d turns of %v. %s\n", *rounds, *window, machine(t))
		}
	})
}

// medium is what an image is on.
type medium string

const (
	disk  medium = "disk"
	tmpfs medium = "tmpfs"
	// qcow2 is the disk's image in that format, with every cluster allocated.
	qcow2 medium = "qcow2"
)

type bench struct {
	t      rig.T
	images map[medium]string
}

// image returns a file that is written all through, so that reads reach the medium.
func (b *bench) image(m medium) string {
	if path, made := b.images[m]; made {
		return path
	}
	if m == qcow2 {
		raw := b.image(disk)
		b.images[m] = raw + ".qcow2"
		rig.Run(b.t, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", raw, b.images[m])
		return b.images[m]
	}
	dir, err := os.MkdirTemp(map[medium]string{disk: *diskDir, tmpfs: "/dev/shm"}[m], "flubber-bench-")
	rig.Check(b.t, err)
	b.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	file, err := os.Create(filepath.Join(dir, "image"))
	rig.Check(b.t, err)
	_, err = io.CopyN(file, rand.NewChaCha8([32]byte{}), int64(imageSize))
	rig.Check(b.t, err)
	// Linux moves a page between its lists on the first two reads. No contender should pay for that.
	for range 2 {
		_, err = io.Copy(io.Discard, io.NewSectionReader(file, 0, int64(imageSize)))
		rig.Check(b.t, err)
	}
	rig.Check(b.t, file.Close())
	b.images[m] = file.Name()
	return file.Name()
}

// evict keeps a contender that uses the page cache from helping or hindering the next.
func evict(t rig.T, path string) {
	file, err := os.Open(path)
	rig.Check(t, err)
	rig.Check(t, file.Sync())
	rig.Check(t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
	rig.Check(t, file.Close())
}

// turn runs one measurement, and ends whatever that started.
func (b *bench) turn(body func(t rig.T)) { rig.Check(b.t, rig.Try(body)) }

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}

func machine(t rig.T) string {
	processor := "unnamed"
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindStringSubmatch(rig.ReadFile(t, "/proc/cpuinfo")); m != nil {
		processor = m[1]
	}
	version := func(tool string) string {
		return regexp.MustCompile(`\d+(\.\d+)+`).FindString(rig.Run(t, tool, "--version"))
	}
	return fmt.Sprintf("%d cores (%s), Linux %s, QEMU %s, nbdkit %s, fio %s.", runtime.NumCPU(), processor,
		strings.TrimSpace(rig.ReadFile(t, "/proc/sys/kernel/osrelease")), version("qemu-nbd"), version("nbdkit"), version("fio"))
}
