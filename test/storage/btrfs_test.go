package storage

import (
	"testing"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

// The daemon runs in a guest, since later kernels than its 6.1 hide the fault by not doing direct I/O.
func TestPagesThatChangeInFlightLeaveBtrfsReadable(t *testing.T) {
	h := newHost(t)
	disk := rig.Image(t, h.Path("btrfs.img"), int64(256*mib))
	rig.Run(t, "mkfs.btrfs", "-q", disk)
	g := guest.Boot(t, guest.Options{
		CPUs: 2, Modules: []string{"crc32c_generic", "btrfs"},
		Programs: []string{h.Binary("flubberd"), rig.Build(t, "test/storage/scribble")},
		Args:     []string{"-drive", "if=virtio,format=raw,file=" + disk},
	})
	g.Run(`mkdir /host && mount -t btrfs /dev/vda /host && truncate -s 8M /host/a.img`)
	g.Run(`printf 'run_dir = "run"\nstate_dir = "state"\n[volume.a]\npath = "a.img"\n' >/host/flubber.toml`)
	g.Run(`flubberd --config /host/flubber.toml >/host/log 2>&1 & until [ -S /host/run/control.sock ]; do kill -0 $! || exit; sleep 0.1; done`)
	if unreadable := g.Run(`scribble /host/run/vhost/a.sock`); unreadable != "0" {
		t.Errorf("%s of 100 blocks cannot be read", unreadable)
	}
}
