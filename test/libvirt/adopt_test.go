package libvirt

import (
	"os"
	"regexp"
	"slices"
	"strings"

	"flubber/test/internal/libvirt"
	"flubber/test/internal/rig"
)

func testRoundTrip(h *host) {
	const name = "my web&é"
	h.run("qemu-img create -q -f qcow2 a.qcow2 1M")
	rig.Image(h.t, h.Path("cd.iso"), mib)
	h.define(name, `<metadata><x:note xmlns:x='urn:x' text='a &amp; b'>kept</x:note></metadata>`,
		h.disk("vda", "a.qcow2", "cache='none' discard='unmap' queues='2'", "<serial>a-serial-of-over-twenty-bytes</serial><boot order='2'/>")+
			h.disk("vdc", "c.img", "error_policy='report'", "<boot order='1'/><blockio logical_block_size='4096' physical_block_size='4096'/>")+
			h.disk("vdd", "d.img", "", "<readonly/><shareable/>")+
			h.disk("vde", "e.img", "", "")+
			`<disk type='file' device='cdrom'><source file='`+h.Path("cd.iso")+`'/><target dev='sda' bus='sata'/></disk>
			<graphics type='vnc' passwd='secret'><listen type='none'/></graphics>`)
	before, xml := h.state(name), h.xml(name)
	const adopt = "flubberctl adopt '" + name + "' --skip vde"

	h.run(adopt+" --dry-run", "snapshot-create-as", "Leave sda", "Leave vde", "cache=none", "physical_block_size=4096", "discard = false")
	h.refused("echo n | "+adopt, "[y/N]", "nothing was changed")
	h.refused(adopt+" </dev/null", "--yes")
	h.expectState(name, before)

	h.run(adopt + " --yes")
	adopted := h.xml(name)
	h.expect("the domain", adopted, "passwd='secret'", ">kept<", "queues='2'", "<access mode='shared'/>", h.Path("e.img"), h.Path("cd.iso"))
	places := regexp.MustCompile(`<(target dev|boot|address) .*`)
	if got, want := places.FindAllString(adopted, -1), places.FindAllString(xml, -1); !slices.Equal(got, want) {
		h.t.Errorf("the devices have moved from\n%q\nto\n%q", want, got)
	}
	v := h.Status().Volumes
	if len(v) != 3 || v[0].Format != "qcow2" || v[0].Serial != "a-serial-of-over-twe" || v[1].SectorBytes != 4096 || !v[2].ReadOnly {
		h.t.Errorf("got the volumes %+v", v)
	}
	if saved := h.run("cat state/adopted/*.xml"); !strings.Contains(saved, h.Path("a.qcow2")) {
		h.t.Errorf("the saved definition is not the old one:\n%s", saved)
	}

	h.Virsh("start", "--paused", name)
	h.refused("flubberctl adopt --undo -y '"+name+"'", "virsh shutdown")
	h.Virsh("destroy", name)
	rig.Eventually(h.t, "QEMU to leave", func() bool { return !h.Status().VMs[0].Attached })

	h.run("flubberctl adopt -y '" + name + "'") // the disk that was skipped
	h.refused("flubberctl adopt -y '"+name+"'", "adopted already")
	h.run("flubberctl adopt --undo -y '" + name + "'")
	h.expectState(name, before)
	h.refused("flubberctl adopt --undo -y '"+name+"'", "has not been adopted")
}

func testLaterEdits(h *host) {
	h.define("edited", "", h.disk("vda", "a.img", "", "<iotune><write_iops_sec>50</write_iops_sec><read_bytes_sec>1000000</read_bytes_sec></iotune>"))
	h.run("flubberctl adopt -y edited")
	if got := h.VM("edited").Target; got.MaxWriteIOPS != 50 || got.MaxReadBytesPerSecond != 1e6 {
		h.t.Errorf("the <iotune> became %+v", got)
	}
	h.run(`virsh setvcpus edited 3 --maximum --config
		virsh domrename edited renamed
		truncate -s 1M new.img
		flubberctl volume add new new.img --vm edited --socket-group ` + libvirt.Group + `
		flubberctl attach new --for libvirt-disk --domain renamed >new.xml
		virsh attach-device renamed new.xml --config`)
	h.run("flubberctl adopt --undo -y renamed", "Leave the guest's memory shared", "checkpoints")
	h.expect("the domain", h.xml("renamed"), ">3</vcpu>", h.Path("a.img"), "<write_iops_sec>50", h.Vhost("new"), "dev='vdb'", "mode='shared'")
}

func testRefusals(h *host) {
	h.run(`qemu-img create -q -f vmdk a.vmdk 1M
		truncate -s 1M base.img other.img
		qemu-img create -q -f qcow2 -b base.img -F raw top.qcow2`)
	h.define("odd", "<cpu><numa><cell id='0' cpus='0' memory='64' unit='MiB' memAccess='private'/></numa></cpu>",
		strings.Replace(h.disk("sda", "a.img", "", ""), "virtio", "sata", 1)+
			h.disk("vda", "b.img", "", "<shareable/>")+
			h.disk("vdb", "c.img", "", "<transient/>")+
			strings.Replace(h.disk("vdc", "a.vmdk", "", ""), "'raw'", "'vmdk'", 1)+
			h.disk("vdd", "d.img", "", "<iotune><total_iops_sec>5</total_iops_sec></iotune>")+
			h.disk("vde", "top.qcow2", "", "<backingStore type='file'><format type='raw'/><source file='"+h.Path("other.img")+"'/></backingStore>")+
			h.disk("vdf", "e.img", "", "<blockio logical_block_size='2048'/>")+
			`<disk type='network'><source protocol='nbd'><host transport='unix' socket='`+h.Path("nbd")+`'/></source><target dev='vdg'/></disk>`)
	before := h.state("odd")
	h.refused("flubberctl adopt -y odd", "marked private", "sda: it is on the sata bus", "vda: its <shareable>", "vdb: its <transient>",
		"vdc: its format is vmdk", "vdd: its <iotune>", "vde: its <backingStore>", "vdf: its sectors", "vdg: it is neither", "--skip vdg")
	h.refused("flubberctl adopt -y odd --skip vdz", "no disk vdz")
	h.refused("flubberctl adopt -y absent", "virsh list --all")
	h.expectState("odd", before)

	h.define("busy", "", h.disk("vda", "top.qcow2", "", ""))
	h.Virsh("snapshot-create-as", "busy", "monday")
	h.refused("flubberctl adopt -y busy", "monday")
	h.Virsh("snapshot-delete", "busy", "monday")
	h.Virsh("start", "--paused", "busy")
	h.refused("flubberctl adopt -y busy", "virsh shutdown busy")
	h.Virsh("managedsave", "busy")
	h.refused("flubberctl adopt -y busy", "has been saved")

	h.wrapVirsh(`case "$*" in *uri) echo qemu+ssh://far.invalid/system; exit; esac`)
	h.refused("flubberctl adopt -y busy", "another host")
}

func testFailedSteps(h *host) {
	h.define("failing", "", h.disk("vda", "a.img", "", "")+h.disk("vdb", "b.img", "", ""))
	before := h.state("failing")
	fails := func(flags, cause string) {
		h.t.Helper()
		h.refused("flubberctl adopt -y failing "+flags, cause, "Nothing was changed")
		h.expectState("failing", before)
	}
	h.run("mv b.img aside")
	fails("", "b.img")
	h.run("mv aside b.img")

	rig.Check(h.t, os.Chmod(h.RunDir, 0o700))
	fails("", "chmod o+x "+h.RunDir)
	rig.Check(h.t, os.Chmod(h.RunDir, 0o755))

	// The worst case: libvirt takes the definition, and its answer is lost.
	const loseAnswer = `case "$*" in *define*) if mkdir "$0.once"; then $VIRSH "$@"; echo lost >&2; exit 1; fi; esac`
	h.wrapVirsh(loseAnswer)
	fails("", "lost")

	h.run("flubberctl adopt -y failing")
	before = h.state("failing")
	h.wrapVirsh(loseAnswer)
	fails("--undo", "lost")
}

func testKilledHalfWay(h *host) {
	h.define("killed", "", h.disk("vda", "a.img", "", ""))
	before := h.state("killed")
	for _, c := range []struct{ done, killed string }{{"", ""}, {"flubberctl adopt -y killed", "--undo"}} {
		h.run(c.done)
		// virsh's parent is flubberctl. Adopting ends with the definition, and undoing begins with it.
		h.wrapVirsh(`case "$*" in *define*) [ -z "` + c.killed + `" ] || $VIRSH "$@"; kill -9 $PPID; exit; esac`)
		h.refused("flubberctl adopt -y killed " + c.killed)
		h.binDir = ""
		h.refused("flubberctl adopt -y killed", "--undo")
		h.run("flubberctl adopt -y killed --undo")
		h.expectState("killed", before)
	}
}
