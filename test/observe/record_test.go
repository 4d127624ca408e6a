package observe

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"syscall"
	"testing"

	"flubber/blk"
	"flubber/internal/operator/report"
	"flubber/internal/operator/trace"
	"flubber/test/internal/rig"
)

const slicesOfOneDisk = `
[disk.sata]
model = "hdd"

[vm.db]
iops = 120
latency = "60ms"
bandwidth = "1MB/s"
max_iops = 1000
max_bandwidth = "1GB/s"
p99_latency = "1s"
max_read_iops = 1000
max_write_iops = 1000
max_read_bandwidth = "1GB/s"
max_write_bandwidth = "1GB/s"
[volume.db]
path = "disk.img"
disk = "sata"
offset = "40GiB"
size = "1GiB"

[volume.a-name-that-is-longer-than-the-kernels-limit]
path = "disk.img"
disk = "sata"
size = "1GiB"
`

const longName = "a-name-that-is-longer-than-the-kernels-limit"

func startDaemon(t *testing.T, config string) *rig.Daemon {
	d := rig.NewDaemon(t)
	rig.Image(t, d.Path("disk.img"), 64<<30)
	d.Configure(config)
	d.Start()
	return d
}

// record starts a recording that lasts until it is interrupted.
func record(t rig.T, d *rig.Daemon, prefix string) *rig.Process {
	p := rig.Start(t, rig.Binary(t, "flubberctl"), "--run-dir", d.RunDir, "trace", "record", "--duration", "1h", "-o", prefix, "--json")
	rig.Eventually(t, "the recording to begin", func() bool {
		if p.Exited() {
			t.Fatalf("%s ended: %s", p, p.Output())
		}
		info, err := os.Stat(trace.FileName(prefix, 0))
		return err == nil && info.Size() > 0
	})
	return p
}

// fioCounts is what fio says that one job did.
type fioCounts struct {
	Read, Write struct {
		Requests int64     `json:"total_ios"`
		Bytes    blk.Bytes `json:"io_bytes"`
	}
}

func runFio(t *testing.T, d *rig.Daemon) (db, stream fioCounts) {
	rig.Run(t, "fio", "--output-format=json", "--output="+d.Path("fio.json"), "--ioengine=nbd",
		"--name=db", "--uri="+d.NBDURI("db"), "--rw=randrw", "--bs=8k", "--iodepth=4", "--io_size=800k", "--write_iolog="+d.Path("db.iolog"),
		"--name=stream", "--uri="+d.NBDURI(longName), "--rw=read", "--bs=16k", "--iodepth=1", "--io_size=8000k")
	var output struct{ Jobs []fioCounts }
	rig.Check(t, json.Unmarshal([]byte(rig.ReadFile(t, d.Path("fio.json"))), &output))
	return output.Jobs[0], output.Jobs[1]
}

func TestTheKernelsToolsReadOurTrace(t *testing.T) {
	d := startDaemon(t, slicesOfOneDisk)
	prefix := d.Path("ours")
	recording := record(t, d, prefix)
	db, stream := runFio(t, d)
	reads, writes := db.Read.Requests+stream.Read.Requests, db.Write.Requests
	rig.Eventually(t, "the last event to be saved", func() bool { return reportOn(t, prefix).Events.Completed >= reads+writes })
	recording.Signal(syscall.SIGINT)
	wantText(t, "trace record's output", recording.Succeed(), fmt.Sprintf(`"events": %d,`, 3*(reads+writes)), `"dropped": 0`)

	events, run := blkparse(t, prefix), reportOn(t, prefix)
	checkAgainstBlkparse(t, run, events)
	checkVM(t, run, "db", db)
	checkVM(t, run, longName, stream)
	for _, e := range events {
		if inSlice := e.sector >= 40<<21; inSlice != (e.process == "db") {
			t.Fatalf("%+v is not where that VM's slice is", e)
		}
	}

	text := rig.Run(t, "blkparse", "-i", prefix, "-d", prefix+".bin")
	wantText(t, "blkparse's output", text, `flubber vm {"name":"db","iops":120,"bandwidth":1000000,"latency_ns":60000000,`, "["+longName[:15]+"]", "Skips: 0 forward")
	for _, stage := range []string{`Reads Queued: +%d,.*Writes Queued: +%d,`, `Read Dispatches: +%d,.*Write Dispatches: +%d,`, `Reads Completed: +%d,.*Writes Completed: +%d,`} {
		wantMatch(t, "blkparse's summary", text, fmt.Sprintf(stage, reads, writes))
	}
	checkAgainstBlkparse(t, reportOn(t, prefix+".bin"), events)
	rig.WriteFile(t, prefix+".txt", text)
	checkAgainstBlkparse(t, reportOn(t, prefix+".txt"), events)
	checkVM(t, reportOn(t, prefix+".txt"), longName, stream)
	if logged := reportOn(t, d.Path("db.iolog")).VMs[0]; logged.Requests != (report.Requests{Read: db.Read.Requests, Write: writes}) || logged.IOPS == 0 {
		t.Errorf("fio did %+v, and its log is read as %+v", db, logged)
	}

	timings := runIn(t, d.Dir, "btt", "-i", "ours.bin")
	for _, span := range []string{"D2C", "Q2C"} {
		wantMatch(t, "btt's output", timings, fmt.Sprintf(`(?m)^%s( +[0-9.]+){3} +%d$`, span, reads+writes))
	}
	runIn(t, d.Dir, "iowatcher", "-t", "ours", "-P", "-o", "watched.svg")
	wantText(t, "iowatcher's picture", rig.ReadFile(t, d.Path("watched.svg")), "Device IO", "Throughput", "IO Latency", "db")
}

func checkVM(t *testing.T, run *report.Run, name string, client fioCounts) {
	t.Helper()
	requests := report.Requests{Read: client.Read.Requests, Write: client.Write.Requests}
	bytes := report.Transferred{Read: client.Read.Bytes, Write: client.Write.Bytes}
	for _, vm := range run.VMs {
		if vm.Name == name && vm.Requests == requests && vm.Bytes == bytes && vm.DeviceTimeSeconds > 0 {
			return
		}
	}
	t.Errorf("the report has no VM %s with %+v and %+v", name, requests, bytes)
}

func runIn(t *testing.T, dir, tool string, args ...string) string {
	t.Helper()
	cmd := exec.Command(rig.Tool(t, tool), args...)
	cmd.Dir = dir
	return rig.StartCommand(t, cmd).Succeed()
}

func wantMatch(t *testing.T, what, text, pattern string) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(text) {
		t.Errorf("%s does not match %s:\n%s", what, pattern, rig.Tail(text, 60))
	}
}

func TestRecordingSaysWhatIsWrong(t *testing.T) {
	d := startDaemon(t, slicesOfOneDisk)
	refused := func(status int, message string, args ...string) {
		t.Helper()
		result := d.TryCtl(append([]string{"trace"}, args...)...)
		if wantText(t, "standard error", result.Stderr, message); result.Status != status {
			t.Errorf("trace %s: exit status %d", args, result.Status)
		}
	}
	idle := d.Path("idle")
	wantText(t, "the output", d.Ctl("trace", "record", "--duration", "50ms", "-o", idle), "idle.blktrace.0: 0 events, 0 dropped")
	wantText(t, "the report", d.Ctl("trace", "report", idle, "--html", idle+".html"), "0 requests in 0s on disk sata")

	rig.WriteFile(t, d.Path("kernel.blktrace.1"), "")
	refused(2, "-o PREFIX", "record")
	refused(2, "must be positive", "record", "-o", idle, "--duration", "0s")
	refused(1, "idle.blktrace.0 exists", "record", "-o", idle)
	d.Ctl("trace", "record", "--duration", "1 ms", "-o", idle, "--force")
	refused(1, "sata", "record", "-o", idle, "--force", "--disk", "sate")
	refused(1, "would be read as part of this trace", "record", "-o", d.Path("kernel"))
	refused(2, "would overwrite the trace", "report", idle, "--html", trace.FileName(idle, 0))
	refused(1, "not in blktrace's binary format", "report", d.ConfigPath)

	recording := record(t, d, d.Path("long"))
	refused(1, "is being recorded already", "record", "-o", idle, "--force")
	if run := reportOn(t, idle); len(run.Warnings) > 0 {
		t.Errorf("refused recordings harmed an earlier one: %q", run.Warnings)
	}
	d.Stop()
	if status := recording.Wait(); status != 1 {
		t.Errorf("a recording that lost its daemon ended with status %d", status)
	}
	wantText(t, "its output", recording.Output(), "cut short")
}
