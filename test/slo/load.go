package main

import (
	"context"
	"fmt"
	"os/exec"
	"time"

	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/cases"
	"flubber/test/internal/rig"
)

// drive runs the VMs' workloads together and measures them over one window.
func drive(t rig.T, d *rig.Daemon, vms []cases.VM) []cases.Outcome {
	var vhost, nbd []cases.VM
	for _, vm := range vms {
		if *overNBD || vm.Backup > 0 {
			nbd = append(nbd, vm)
		} else {
			vhost = append(vhost, vm)
		}
	}
	timing := cases.Timing{WarmUp: *warmUp, Window: *window}
	if len(nbd) == 0 {
		return driveVhost(t, d, vhost, timing)
	}

	fio := startFio(t, d, nbd, timing)
	var outcomes []cases.Outcome
	if len(vhost) > 0 {
		// The vhost-user VMs must not have the disk to themselves while fio starts.
		rig.Eventually(t, "fio to start", func() bool { return fio.Exited() || d.Status().Disks[0].Background.Total.Requests.Sum() > 0 })
		outcomes = driveVhost(t, d, vhost, timing)
	}
	return append(outcomes, cases.FioOutcomes(t, nbd, timing, fio.Succeed())...)
}

func startFio(t rig.T, d *rig.Daemon, vms []cases.VM, timing cases.Timing) *rig.Process {
	rig.Tool(t, "fio")
	script := cases.FioScript(vms, timing, func(vm cases.VM) string {
		uri := d.NBDURI(vm.Name)
		if vm.Backup > 0 {
			uri = d.BackgroundURI(vm.Name)
		}
		return fmt.Sprintf("--thread --ioengine=nbd --uri='%s'", uri)
	})
	cmd := exec.Command(rig.Tool(t, "sh"), "-ec", script)
	cmd.Dir = rig.Dir(t)
	return rig.StartCommand(t, cmd)
}

func driveVhost(t rig.T, d *rig.Daemon, vms []cases.VM, timing cases.Timing) []cases.Outcome {
	var loads []*frontend.Run
	for _, vm := range vms {
		disk, err := frontend.Dial(context.Background(), d.Vhost(vm.Name), frontend.Options{})
		rig.Check(t, err)
		defer disk.Close()
		load, err := disk.Queue(0).Start(vm.Load)
		rig.Check(t, err)
		loads = append(loads, load)
	}

	time.Sleep(timing.WarmUp)
	for _, load := range loads {
		load.Window()
	}
	time.Sleep(timing.Window)
	var outcomes []cases.Outcome
	for i, load := range loads {
		outcomes = append(outcomes, cases.Outcome{VM: vms[i], Got: load.Window()})
	}
	return outcomes
}
