package metrics

import (
	"cmp"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"flubber/internal/daemon/control"
	"flubber/tapdisk"
)

var (
	buildInfo = gauge("build_info", "The daemon's version, as a label.", "version")
	volumeUp  = gauge("volume_up", "Whether the volume is being served, and no problem makes its requests fail or wait.", "volume", "vm")

	volumeProblem = gauge("volume_problem", "1 for each problem that the volume has, or 0 if it has none of this severity.", "volume", "vm", "problem", "severity")

	diskInfo       = gauge("disk_info", "The disk's policies, as labels.", "disk", "vbc", "vlc")
	diskResponding = gauge("disk_responding", "Whether the disk's thread answered. If not, its other series are missing.", "disk")
	diskBusy       = gauge("disk_busy_ratio", "The part of its recent time that the disk was busy.", "disk")
	diskPromised   = gauge("disk_promised_ratio", "The part of the disk that the floors take. Above 1 it is overbooked.", "disk")
	diskInFlight   = gauge("disk_in_flight_commands", "Commands at the device.", "disk")
	diskStalled    = gauge("disk_stalled_seconds", "How long the device has had work and finished none.", "disk")

	targetIOPS        = gauge("vm_target_requests_per_second", "The VM's floor in requests.", "vm")
	targetBandwidth   = gauge("vm_target_bytes_per_second", "The VM's floor in bytes.", "vm")
	targetLatency     = gauge("vm_target_latency_seconds", "The bound on the VM's mean latency.", "vm")
	targetP99         = gauge("vm_target_p99_latency_seconds", "The bound on the 99th percentile of the VM's latency.", "vm")
	recentP99         = gauge("vm_p99_latency_seconds", "That percentile over the last one to two seconds, on the VM's worst disk.", "vm")
	capIOPS           = gauge("vm_max_requests_per_second", "The VM's cap in requests.", "vm")
	capBandwidth      = gauge("vm_max_bytes_per_second", "The VM's cap in bytes.", "vm")
	capReadIOPS       = gauge("vm_max_read_requests_per_second", "The VM's cap on reads, in requests.", "vm")
	capWriteIOPS      = gauge("vm_max_write_requests_per_second", "The VM's cap on writes, in requests.", "vm")
	capReadBandwidth  = gauge("vm_max_read_bytes_per_second", "The VM's cap on reads, in bytes.", "vm")
	capWriteBandwidth = gauge("vm_max_write_bytes_per_second", "The VM's cap on writes, in bytes.", "vm")
	weight            = gauge("vm_weight", "The VM's weight.", "vm")
	missed            = gauge("vm_target_missed", "Whether the VM is missing its target for this reason.", "vm", "reason")
	vmPromised        = gauge("vm_promised_ratio", "The part of the disk that the VM's floor takes.", "vm", "disk")

	vmUsage         = newUsage("vm", "the VM", "vm", "disk")
	backgroundUsage = newUsage("background", "the background socket", "disk")
)

// reasons all have a series from the start, as Prometheus advises.
var reasons = []tapdisk.Miss{
	tapdisk.Overbooked, tapdisk.Capped, tapdisk.DeepQueue, tapdisk.BelowDevice, tapdisk.SlowDevice, tapdisk.Neighbour, tapdisk.Starved,
}

func collectDisk(out chan<- prometheus.Metric, d control.Disk) {
	diskInfo.emit(out, 1, d.Name, d.VBC, d.VLC)
	diskResponding.emit(out, flag(d.Responding), d.Name)
	if !d.Responding {
		return // zeros would read as a reset of the counters
	}
	diskBusy.emit(out, d.Busy, d.Name)
	diskPromised.emit(out, d.Promised, d.Name)
	diskInFlight.emit(out, float64(d.InFlight), d.Name)
	diskStalled.emit(out, d.StalledSeconds, d.Name)
	backgroundUsage.emit(out, d.Background, d.Name)
}

func collectVolume(out chan<- prometheus.Metric, v control.Volume) {
	volumeUp.emit(out, flag(v.Error == "" && v.Failure() == ""), v.Name, v.VM)
	for severity, failing := range map[string]bool{"failing": true, "warning": false} {
		found := false
		for _, p := range v.Problems {
			if p.Failing == failing {
				found = true
				volumeProblem.emit(out, 1, v.Name, v.VM, string(p.Kind), severity)
			}
		}
		if !found {
			volumeProblem.emit(out, 0, v.Name, v.VM, "", severity)
		}
	}
}

func collectVM(out chan<- prometheus.Metric, vm control.VM, responding map[string]bool) {
	targetIOPS.emitIfSet(out, vm.Target.IOPS, vm.Name)
	targetBandwidth.emitIfSet(out, vm.Target.BytesPerSecond, vm.Name)
	targetLatency.emitIfSet(out, vm.Target.LatencySeconds, vm.Name)
	targetP99.emitIfSet(out, vm.Target.P99Seconds, vm.Name)
	recentP99.emitIfSet(out, vm.Actual.P99Seconds, vm.Name)
	capIOPS.emitIfSet(out, vm.Target.MaxIOPS, vm.Name)
	capBandwidth.emitIfSet(out, vm.Target.MaxBytesPerSecond, vm.Name)
	capReadIOPS.emitIfSet(out, vm.Target.MaxReadIOPS, vm.Name)
	capWriteIOPS.emitIfSet(out, vm.Target.MaxWriteIOPS, vm.Name)
	capReadBandwidth.emitIfSet(out, vm.Target.MaxReadBytesPerSecond, vm.Name)
	capWriteBandwidth.emitIfSet(out, vm.Target.MaxWriteBytesPerSecond, vm.Name)
	weight.emit(out, cmp.Or(vm.Target.Weight, 1), vm.Name)
	for _, reason := range reasons {
		missed.emit(out, flag(vm.Miss == reason), vm.Name, string(reason))
	}
	if vm.Miss != "" && !slices.Contains(reasons, vm.Miss) {
		missed.emit(out, 1, vm.Name, string(vm.Miss))
	}
	for _, part := range vm.Disks {
		if responding[part.Disk] {
			vmPromised.emit(out, part.Promised, vm.Name, part.Disk)
			vmUsage.emit(out, part.Usage, vm.Name, part.Disk)
		}
	}
}
