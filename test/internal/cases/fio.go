package cases

import (
	"fmt"
	"strings"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/rig"
)

// Timing places the window of measurement after the start of the load.
type Timing struct {
	WarmUp, Window time.Duration
}

// FioScript returns a shell script, for a host or a guest, that runs the VMs'
// workloads with fio in the current directory. Place gives the options that
// say where a VM's requests go. FioOutcomes reads what the script prints.
//
// Fio's own summary will not do: a starved job begins and ends its window later
// than its neighbours. So the script counts, in the log of every request, those
// that completed in one window that all share.
func FioScript(vms []VM, timing Timing, place func(VM) string) string {
	var script strings.Builder
	fmt.Fprintf(&script, "fio --output=fio.out --time_based --runtime=%dms --log_unix_epoch=1 --log_entries=65536 --norandommap",
		(timing.WarmUp + timing.Window + time.Second/2).Milliseconds())
	for _, vm := range vms {
		fmt.Fprintf(&script, " --name=%[1]s --write_lat_log=%[1]s --per_job_logs=0 %s %s", vm.Name, FioOptions(vm), place(vm))
	}
	script.WriteString(" >&2\nstart=$(for log in *_lat.log; do head -n 1 $log; done | cut -d, -f1 | sort -n | head -n 1)\n")
	for _, vm := range vms {
		fmt.Fprintf(&script, `awk -F, -v from=$((start + %d)) '$1 >= from && $1 < from + %d {n++; ns += $2}`+
			` END {printf "window %%d %%.0f\n", n, n ? ns / n : 0}' %s_lat.log`+"\n",
			timing.WarmUp.Milliseconds(), timing.Window.Milliseconds(), vm.Name)
	}
	return script.String() + "rm *lat.log\n"
}

// FioOptions describes a VM's workload to fio.
func FioOptions(vm VM) string {
	load := vm.Load
	pattern := "read"
	switch {
	case load.Op == blk.Write:
		pattern = "write"
	case load.Writes > 0:
		pattern = fmt.Sprintf("rw --rwmixwrite=%.0f", 100*load.Writes)
	}
	if load.Random {
		pattern = "rand" + pattern
	}
	return fmt.Sprintf("--rw=%s --bs=%d --iodepth=%d --size=%d --randseed=%d", pattern, load.BlockSize, load.Depth, vm.Size, load.Seed)
}

// FioOutcomes reads the output of FioScript. The results have no percentiles.
func FioOutcomes(t rig.T, vms []VM, timing Timing, output string) []Outcome {
	t.Helper()
	var outcomes []Outcome
	for line := range strings.Lines(output) {
		got := frontend.Result{Elapsed: timing.Window}
		if _, err := fmt.Sscanf(line, "window %d %d", &got.Requests, &got.Mean); err == nil {
			vm := vms[len(outcomes)]
			got.Bytes = blk.Bytes(got.Requests) * vm.Load.BlockSize
			outcomes = append(outcomes, Outcome{VM: vm, Got: got})
		}
	}
	if len(outcomes) != len(vms) {
		t.Fatalf("fio gave results for %d of %d VMs:\n%s", len(outcomes), len(vms), output)
	}
	return outcomes
}
