package libvirt

import (
	"fmt"
	"strings"

	"flubber/test/internal/libvirt"
	"flubber/test/internal/rig"
)

// The disks run past vdz, and past the slots of one PCI bus.
func testDomainSnippet(h *host) {
	var config, names strings.Builder
	for n := range 34 {
		name := fmt.Sprint("many", n)
		fmt.Fprintf(&config, "[volume.%s]\nvm = 'many'\npath = %q\nsocket_group = %q\n", name, rig.Image(h.t, h.Path(name), mib), libvirt.Group)
		names.WriteString(" " + name)
	}
	h.Stop()
	h.Configure(config.String())
	h.Start()
	h.run("flubberctl status", "not attached")
	if notes := h.run("flubberctl attach --for libvirt --memory 64MiB >many.xml" + names.String()); strings.Contains(notes, "warning") {
		h.t.Errorf("a needless warning: %s", notes)
	}
	h.run("virsh define --validate many.xml; virsh start --paused many")
	for _, v := range h.Status().Volumes {
		if !v.Attached {
			h.t.Errorf("%s is not attached", v.Name)
		}
	}
	h.run("flubberctl status", " idle ")
	h.Virsh("destroy", "many")
}

func testSnippetWarnings(h *host) {
	h.define("plain", "", h.disk("vda", "a.img", "", "")+h.disk("vdb", "b.img", "", ""))
	h.run("truncate -s 1M db.img log.img; flubberctl volume add db db.img; flubberctl volume add log log.img --vm db")
	for _, form := range []string{"libvirt", "libvirt-disk", "libvirt --connect '" + h.URI + "'"} {
		h.run("flubberctl attach log --for "+form, "dev='vdb'", "would hang", `socket_group = "`+libvirt.Group+`"`)
	}
	h.run("flubberctl attach log --for libvirt-disk --domain plain", "dev='vdc'", "does not share its memory")
	h.refused("flubberctl attach db log --for libvirt-disk", "one disk at a time")
}
