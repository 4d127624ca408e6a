// Package libvirt tests adopt and attach against a real libvirtd.
package libvirt

import (
	"fmt"
	"html"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"flubber/test/internal/libvirt"
	"flubber/test/internal/rig"
)

const mib = 1 << 20

// TestUnderLibvirt has one libvirtd for all, since it takes seconds to probe QEMU.
func TestUnderLibvirt(t *testing.T) {
	shared := libvirt.Start(t)
	for name, test := range map[string]func(*host){
		"README path":          testREADMEPath,
		"round trip":           testRoundTrip,
		"later edits are kept": testLaterEdits,
		"refusals":             testRefusals,
		"failed steps":         testFailedSteps,
		"killed half way":      testKilledHalfWay,
		"domain snippet":       testDomainSnippet,
		"snippet warnings":     testSnippetWarnings,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := &host{Daemon: rig.StartDaemon(t, ""), Host: shared.For(t), t: t}
			libvirt.Share(t, h.Dir)
			test(h)
		})
	}
}

// host is libvirt and a flubberd that starts with no volumes.
type host struct {
	*rig.Daemon
	*libvirt.Host
	t *testing.T

	binDir string // comes first on the PATH of shell
}

// shell runs a script as an operator of this host would.
func (h *host) shell(script string) rig.Result {
	h.t.Helper()
	path := filepath.Dir(h.Binary("flubberctl")) + ":" + os.Getenv("PATH")
	if h.binDir != "" {
		path = h.binDir + ":" + path
	}
	return rig.Exec(h.t, "env", "--chdir="+h.Dir, "PATH="+path, "FLUBBER_RUN_DIR="+h.RunDir, "LIBVIRT_DEFAULT_URI="+h.URI, "sh", "-ec", script)
}

// run returns all that a script prints. It must succeed, and print each of want.
func (h *host) run(script string, want ...string) string {
	h.t.Helper()
	r := h.shell(script)
	if r.Status != 0 {
		h.t.Fatalf("%s\nfailed: %s%s", script, r.Stdout, r.Stderr)
	}
	h.expect(script, r.Stdout+r.Stderr, want...)
	return r.Stdout + r.Stderr
}

// refused runs a script that must fail, and say each of want.
func (h *host) refused(script string, want ...string) {
	h.t.Helper()
	r := h.shell(script)
	if r.Status == 0 {
		h.t.Errorf("%s\nsucceeded: %s", script, r.Stdout)
	}
	h.expect(script, r.Stderr, want...)
}

func (h *host) expect(what, text string, want ...string) {
	h.t.Helper()
	for _, part := range want {
		if !strings.Contains(text, part) {
			h.t.Errorf("%s\nlacks %q:\n%s", what, part, text)
		}
	}
}

// wrapVirsh has shell's virsh run a script first, in which $VIRSH is the real one.
func (h *host) wrapVirsh(script string) {
	h.t.Helper()
	virsh, err := exec.LookPath("virsh")
	rig.Check(h.t, err)
	h.binDir = rig.Dir(h.t)
	rig.WriteFile(h.t, h.binDir+"/script", fmt.Sprintf("VIRSH=%s\n%s\nexec $VIRSH \"$@\"\n", virsh, script))
	// Another process writes the program, lest a fork of this one hold it open.
	rig.Run(h.t, "sh", "-ec", `{ echo '#!/bin/sh'; cat "$0/script"; } >"$0/virsh"; chmod +x "$0/virsh"`, h.binDir)
}

// disk returns a virtio disk on a file in the daemon's directory, which is made if it is raw and missing.
func (h *host) disk(target, file, driver, more string) string {
	format := "qcow2"
	if !strings.HasSuffix(file, ".qcow2") {
		format = "raw"
		if _, err := os.Stat(h.Path(file)); err != nil {
			rig.Image(h.t, h.Path(file), mib)
		}
	}
	return fmt.Sprintf(`<disk type='file' device='disk'><driver name='qemu' type='%s' %s/><source file='%s'/><target dev='%s' bus='virtio'/>%s</disk>`,
		format, driver, h.Path(file), target, more)
}

// define defines a domain that has nothing to boot.
func (h *host) define(name, elements, devices string) {
	h.t.Helper()
	h.Virsh("define", h.File(fmt.Sprintf(`<domain type='qemu'><name>%s</name><memory unit='MiB'>64</memory>
		<os><type machine='q35'>hvm</type></os>%s<devices>%s</devices></domain>`, html.EscapeString(name), elements, devices)))
}

func (h *host) xml(domain string) string {
	return h.Virsh("dumpxml", "--inactive", "--security-info", domain)
}

// state is all that adopting a domain changes.
func (h *host) state(domain string) string {
	saved, err := filepath.Glob(h.StateDir + "/adopted/*")
	rig.Check(h.t, err)
	state := fmt.Sprintln(h.xml(domain), saved)
	status := h.Status()
	for _, v := range status.Volumes {
		state += fmt.Sprintln(v.Name, v.Path, v.Format, v.Serial, v.Error)
	}
	for _, vm := range status.VMs {
		state += fmt.Sprintf("%s %+v\n", vm.Name, vm.Target)
	}
	return state
}

func (h *host) expectState(domain, want string) {
	h.t.Helper()
	if got := h.state(domain); got != want {
		h.t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}
