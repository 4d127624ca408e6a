package released

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"flubber/test/internal/rig"
)

// storedDir stands for the daemon's directory in the stored files.
const storedDir = "/srv/vm"

// values lists those of a JSON document whose path matches, numbers to six digits.
func values(t *testing.T, document, paths string) (lines []string) {
	t.Helper()
	wanted := regexp.MustCompile(paths)
	for _, l := range leaves(t, document) {
		if number, isNumber := l.value.(float64); isNumber {
			l.value = fmt.Sprintf("%.6g", number)
		}
		if wanted.MatchString(l.path) {
			lines = append(lines, fmt.Sprintf("%s = %v", l.path, l.value))
		}
	}
	return lines
}

// store has the release write every kind of entry that its files can hold.
func store(t *testing.T) {
	t.Helper()
	d := newDaemon(t, "")
	d.Start()
	load := func(limit string) {
		rig.Run(t, "fio", "--ioengine=nbd", "--uri="+d.NBDURI("db"), "--name=db", "--rw=randrw", "--iodepth=2", "--fsync=10", limit)
	}
	rig.Eventually(t, "the disk to be measured", func() bool {
		load("--io_size=1M")
		return d.Status().Disks[0].Measured
	})

	rig.Check(t, os.RemoveAll("testdata/stored/trace.blktrace.0"))
	recording := rig.Start(t, d.Binary("flubberctl"), "--run-dir", d.RunDir, "trace", "record", "--duration", "5s", "-o", "testdata/stored/trace")
	rig.Eventually(t, "the recording to begin", func() bool {
		info, err := os.Stat("testdata/stored/trace.blktrace.0")
		return err == nil && info.Size() > 0
	})
	load("--io_size=200k")
	recording.Succeed()

	d.Ctl(strings.Fields("slo set db --iops 90 --bandwidth 1MB/s --latency 70ms --weight 3 --max-iops 0 --max-bandwidth 90MB/s --burst 9 --background=false")...)
	d.Ctl("volume", "add", "added", d.Path("added.img"), "--vm=web", "--disk=sata", "--offset=1MiB", "--size=2MiB",
		"--read-only", "--format=raw", "--serial=ADDED", "--socket-mode=0660")
	d.Ctl("volume", "resize", "log", "16MiB")
	d.Ctl("volume", "remove", "old")
	d.Stop()
	for _, name := range []string{"state.json", "models.json"} {
		rig.WriteFile(t, "testdata/stored/"+name, strings.ReplaceAll(rig.ReadFile(t, d.StateDir+"/"+name), d.Dir, storedDir))
	}
}

// It is not parallel, so that with -record it ends before the tests that read its trace begin.
func TestStoredFilesOpenWhole(t *testing.T) {
	if *record {
		store(t)
	}
	d := newDaemon(t, "")
	for _, name := range []string{"state.json", "models.json"} {
		rig.WriteFile(t, d.StateDir+"/"+name, strings.ReplaceAll(rig.ReadFile(t, "testdata/stored/"+name), storedDir, d.Dir))
	}
	expectStatus := func() {
		t.Helper()
		status := strings.ReplaceAll(d.Ctl("status", "--json"), d.Dir, storedDir)
		holdTo(t, "stored/status.txt", values(t, status, `^\.volumes|^\.vms\[\d\]\.(name|target|overridden)|^\.disks\[\d\]\.(name|measured|cost_model)`))
	}
	d.Start()
	expectStatus()

	// Nor is anything lost once this version has written the files in its own way.
	d.Ctl("slo", "set", "web", "--weight", "2")
	d.Ctl("slo", "clear", "web")
	d.Stop()
	d.Start()
	expectStatus()
	if !strings.Contains(rig.ReadFile(t, d.StateDir+"/state.json"), d.Path("old.img")) {
		t.Error("the state file has forgotten that old.img is raw")
	}

	holdTo(t, "stored/report.txt", values(t, d.Ctl("trace", "report", "testdata/stored/trace", "--json"), ""))
}
