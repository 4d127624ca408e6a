//go:build xen

package xen

import (
	"encoding/json"
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/cases"
	"flubber/test/internal/rig"
)

var realTime = flag.Bool("realtime", false, "measure by the wall clock, and so at the emulator's speed")

const window = 10 * time.Second

// unmerged has a guest's requests reach its ring as its programs made them.
const unmerged = "for queue in /sys/block/xvd*/queue; do echo none >$queue/scheduler; echo 2 >$queue/nomerges; done\n"

// reader is one of the paper's guests.
type reader struct {
	cases.VM
	guest *domU
}

// The experiment of the Flubber paper's section 4. Each figure is from inside a guest.
func TestPapersReadersMeetTheirSLOs(t *testing.T) {
	pair := cases.All()[0]
	h := bootHost(t, machine{config: pair.Config("/mnt/disk.img", "model = 'hdd'\n"), programs: []string{"fio"}, counted: !*realTime})
	h.Run(fmt.Sprintf("truncate -s %d /mnt/disk.img", cases.DiskSize))
	h.startDaemon()
	var readers []reader
	for _, vm := range pair.VMs {
		readers = append(readers, reader{vm, h.create(vm.Name)})
	}
	for _, r := range readers {
		r.start()
	}

	h.sleep(window) // while the disk's costs are learned
	scheduled := h.measure("flubber", readers)
	h.Run(`printf 'vbc = "none"\nvlc = "fifo"\n' >>/etc/flubber/flubber.toml`)
	h.signalDaemon("HUP")
	h.sleep(2 * time.Second)
	unscheduled := h.measure("unscheduled", readers)

	rows := []string{cases.Heading("Guest", "Target", "Flubber", "Unscheduled")}
	for i, o := range scheduled {
		rows = append(rows, cases.Row(o.Name, o.Target(), o.Actual(), unscheduled[i].Actual()))
		if !o.Met() {
			t.Errorf("the %s reader misses its SLO", o.Name)
		}
	}
	const report = "cd /mnt; flubberctl trace report flubber unscheduled 2>/dev/console"
	t.Logf("\n%s\n\n%s", strings.Join(rows, "\n"), h.Run(report))

	var got struct {
		Traces [2]struct {
			Seeks struct {
				Zero float64 `json:"zero_share"`
			}
		}
	}
	rig.Check(t, json.Unmarshal([]byte(h.Run(report+" --json")), &got))
	if got.Traces[0].Seeks.Zero <= got.Traces[1].Seeks.Zero {
		t.Error("scheduling spared the disk no seeks")
	}
}

func (r reader) start() {
	r.guest.run(unmerged + fmt.Sprintf(`fio --name=%s --filename=/dev/xvda --ioengine=libaio --direct=1 --time_based --runtime=1h --norandommap \
			--gtod_reduce=1 %s >/tmp/fio.log 2>&1 &
		until grep -q '[1-9]' /sys/block/xvda/inflight; do kill -0 $!; sleep 0.5; done`, r.Name, cases.FioOptions(r.VM)))
}

// counters are what a guest's kernel has counted of its reads.
type counters struct{ clock, reads, milliseconds float64 }

func (r reader) count() (c counters) {
	_, err := fmt.Sscan(r.guest.run("read -r clock _ </proc/uptime; read -r reads _ _ ms _ </sys/block/xvda/stat; echo $clock $reads $ms"),
		&c.clock, &c.reads, &c.milliseconds)
	rig.Check(r.guest.host.t, err)
	return c
}

// measure records a trace of that name, and returns what the readers got meanwhile.
func (h *host) measure(trace string, readers []reader) (outcomes []cases.Outcome) {
	h.Run(fmt.Sprintf("flubberctl trace record --duration %v -o /mnt/%s >/mnt/record.log 2>&1 &", window, trace))
	var before []counters
	for _, r := range readers {
		before = append(before, r.count())
	}
	h.sleep(window)
	for i, r := range readers {
		after := r.count()
		reads := after.reads - before[i].reads
		outcomes = append(outcomes, cases.Outcome{VM: r.VM, Got: frontend.Result{
			Requests: int64(reads), Bytes: blk.Bytes(reads) * r.Load.BlockSize,
			Elapsed: time.Duration((after.clock - before[i].clock) * float64(time.Second)),
			Mean:    time.Duration((after.milliseconds - before[i].milliseconds) / reads * float64(time.Millisecond)),
		}})
	}
	h.await("! pidof flubberctl >/dev/null")
	return outcomes
}

// sleep goes by dom0's clock, in steps, since that may be far slower than ours.
func (h *host) sleep(d time.Duration) {
	for range d / time.Second {
		h.Run("sleep 1")
	}
}
