package nbd_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"flubber/test/internal/rig"
)

type span struct{ Offset, Length int64 }

// dataIn returns what nbdinfo does not take for zeroes.
func dataIn(t *testing.T, uri string) (data []span) {
	t.Helper()
	var extents []struct {
		span
		Type int
	}
	rig.Check(t, json.Unmarshal([]byte(rig.Run(t, "nbdinfo", "--map", "--json", uri)), &extents))
	for _, e := range extents {
		const zero = 2
		if e.Type&zero == 0 {
			data = append(data, e.span)
		}
	}
	return data
}

func TestBlockStatusFindsTheDataOfEveryKindOfVolume(t *testing.T) {
	const huge = 100 << 30
	d := rig.NewDaemon(t)
	for _, name := range []string{"file", "slice", "remote", "mute"} {
		rig.Image(t, d.Path(name+".img"), huge)
	}
	rig.Run(t, "qemu-img", "create", "-f", "qcow2", d.Path("q.qcow2"), fmt.Sprint(huge))
	rig.Start(t, "qemu-nbd", "-f", "raw", "-t", "-k", d.Path("remote.sock"), d.Path("remote.img"))
	rig.Start(t, "nbdkit", "-f", "--no-sr", "-U", d.Path("mute.sock"), "file", d.Path("mute.img"))
	rig.AwaitSocket(t, d.Path("remote.sock"))
	rig.AwaitSocket(t, d.Path("mute.sock"))
	d.Configure(fmt.Sprintf(`
[volume.file]
path = "file.img"
[volume.slice]
path = "slice.img"
offset = "1GiB"
size = "90GiB"
[volume.qcow2]
path = "q.qcow2"
format = "qcow2"
[volume.remote]
path = "nbd+unix:///?socket=%s"
offset = "3MiB"
[volume.mute]
path = "nbd+unix:///?socket=%s"
size = "1GiB"`, d.Path("remote.sock"), d.Path("mute.sock")))
	d.Start()

	want := []span{{1 << 20, 128 << 10}, {80 << 30, 1 << 20}}
	for _, name := range []string{"file", "slice", "qcow2", "remote"} {
		rig.Run(t, "qemu-io", "-f", "raw", "-c", "write -P 7 1M 128k", "-c", "write -P 8 80G 1M", d.NBDURI(name))
		for _, uri := range []string{d.NBDURI(name), d.BackgroundURI(name)} {
			if got := dataIn(t, uri); !slices.Equal(got, want) {
				t.Errorf("%s has data at %v, want %v", uri, got, want)
			}
		}
		// QEMU asks for one extent at a time.
		rig.Run(t, "qemu-img", "convert", "-f", "raw", "-O", "raw", d.BackgroundURI(name), d.Path("copy"))
		rig.Run(t, "qemu-io", "-f", "raw", "-c", "read -P 7 1M 128k", "-c", "read -P 8 80G 1M", d.Path("copy"))
	}
	var read int64
	for _, disk := range d.Status().Disks {
		read += disk.Background.Total.Bytes.Read
	}
	if read > 8<<20 {
		t.Errorf("copying 4.5 MiB of data read %d bytes", read)
	}
	if got := dataIn(t, d.NBDURI("mute")); !slices.Equal(got, []span{{0, 1 << 30}}) {
		t.Errorf("a server with only simple replies has data at %v, want everywhere", got)
	}
}
