package hotplug

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"flubber/internal/daemon/control"
	"flubber/internal/serve/blkif"
	"flubber/internal/testkit/fakestore"
)

func TestOnlyDisksThatNeedADeviceAreKeptFromTheRing(t *testing.T) {
	const xvda, xvdf, xvdg, xvdq, hda = 51712, 51792, 51808, 1<<28 | 16<<8, 768
	var store fakestore.Store
	store.Set("/libxl", map[string]string{"1/type": "pv", "2/type": "pvh", "3/type": "hvm", "4/type": "hvm"})
	store.Set("/local/domain/4", map[string]string{"image/device-model-pid": "99"})
	client := store.Connect()
	defer client.Close()
	for id, ring := range map[blkif.ID]bool{
		{Domain: 0, Device: xvda}: false,
		{Domain: 1, Device: xvda}: true,
		{Domain: 2, Device: hda}:  true,
		{Domain: 3, Device: xvda}: false,
		{Domain: 3, Device: xvdf}: false,
		{Domain: 3, Device: hda}:  false,
		{Domain: 3, Device: xvdg}: true,
		{Domain: 3, Device: xvdq}: true,
		{Domain: 4, Device: xvda}: true, // it is attached to a guest that runs
	} {
		if obstacle := guestObstacle(client.Tree, id); (obstacle == nil) != ring {
			t.Errorf("%v: the obstacle is %v", id, obstacle)
		}
	}
}

func TestAVolumeHasOneWriterByEitherRoute(t *testing.T) {
	by := func(protocols ...control.Protocol) control.Volume {
		return control.Volume{Attached: true, AttachedBy: protocols}
	}
	reader := []holder{{"other", control.XenRing, true}}
	for name, c := range map[string]struct {
		volume  control.Volume
		holders []holder
		want    string
	}{
		"free":                   {want: "<nil>"},
		"a reader":               {by(control.XenRing), reader, "<nil>"},
		"itself":                 {by(control.NBD), []holder{{"me", control.NBD, false}}, "<nil>"},
		"read-only":              {control.Volume{ReadOnly: true}, nil, "read_only"},
		"a writer on the ring":   {by(control.XenRing), []holder{{"other", control.XenRing, false}}, "a writer, other"},
		"a writer by NBD":        {control.Volume{}, []holder{{"other", control.NBD, false}}, "a writer, other"},
		"QEMU beside a reader":   {by(control.VhostUser, control.XenRing), reader, "another client"},
		"a guest that is ending": {by(control.XenRing), nil, "another client"},
		"an older daemon's":      {by(), nil, "another client"},
	} {
		err := admitWriter("me", c.volume, c.holders)
		if _, passing := errors.AsType[passingError](err); !strings.Contains(fmt.Sprint(err), c.want) || passing != (c.want == "another client") {
			t.Errorf("%s: got %#v, want %q", name, err, c.want)
		}
	}
}
