package topology

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
)

// fakeSysfs stands in for a host with LVM and RAID, which need modules that a test cannot count on.
func fakeSysfs(t *testing.T) {
	sysRoot = t.TempDir()
	t.Cleanup(func() { sysRoot = "/sys" })
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	place := func(path string) string {
		path = filepath.Join(sysRoot, path)
		must(os.MkdirAll(filepath.Dir(path), 0o700))
		return path
	}
	for dir, d := range map[string]struct {
		files   map[string]string
		members []string
	}{
		"sda":      {files: map[string]string{"dev": "8:0", "size": "1000", "device/wwid": "naa.1"}},
		"sda/sda1": {files: map[string]string{"dev": "8:1", "size": "400", "partition": "1", "start": "100"}},
		"sda/sda2": {files: map[string]string{"dev": "8:2", "size": "500", "partition": "2", "start": "500"}},
		"sdb":      {files: map[string]string{"dev": "8:16", "size": "1000", "device/serial": "0000"}},
		"sdc":      {files: map[string]string{"dev": "8:32", "size": "1000", "device/serial": "0000"}},
		"dm-0":     {map[string]string{"dev": "253:0", "size": "100", "dm/name": "vg-a"}, []string{"sda/sda1"}},
		"dm-1":     {map[string]string{"dev": "253:1", "size": "100", "dm/name": "vg-b"}, []string{"sda/sda1", "sda/sda2"}},
		"dm-2":     {map[string]string{"dev": "253:2", "size": "100", "dm/name": "vg-wide"}, []string{"sda/sda2", "sdb"}},
		"md0":      {map[string]string{"dev": "9:0", "size": "900", "md/uuid": "set", "md/level": "raid1"}, []string{"sdb", "sdc"}},
		"md1":      {map[string]string{"dev": "9:1", "md/level": "raid0"}, []string{"sdb", "sdc"}},
		"dm-3":     {map[string]string{"dev": "253:3", "dm/name": "mirrored-a"}, []string{"md0"}},
		"dm-4":     {map[string]string{"dev": "253:4", "dm/name": "vg-raid_rimage_0"}, []string{"sdb"}},
		"dm-5":     {map[string]string{"dev": "253:5", "dm/name": "vg-raid"}, []string{"dm-4"}},
		"drbd0":    {files: map[string]string{"dev": "147:0"}},
		"sdd":      {files: map[string]string{"dev": "8:48", "queue/stable_writes": "1"}},
		"sdd/sdd1": {files: map[string]string{"dev": "8:49", "partition": "1"}},
		"loop0":    {files: map[string]string{"dev": "7:0", "loop/backing_file": "/gone.img (deleted)"}},
	} {
		for name, text := range d.files {
			must(os.WriteFile(place(dir+"/"+name), []byte(text+"\n"), 0o600))
		}
		for _, member := range d.members {
			must(os.Symlink(place(member), place(dir+"/slaves/"+filepath.Base(member))))
		}
		must(os.Symlink(place(dir), place("dev/block/"+d.files["dev"])))
	}
}

func placeOf(major, minor uint32) Place {
	return find("", &unix.Stat_t{Mode: unix.S_IFBLK, Rdev: unix.Mkdev(major, minor)})
}

func TestDisksUnderLVMAndRAID(t *testing.T) {
	fakeSysfs(t)
	sda := Disk{Key: "naa.1", Name: "sda", Dev: unix.Mkdev(8, 0)}
	for _, c := range []struct{ got, want Disk }{
		{placeOf(8, 2).Disk, sda},
		{placeOf(253, 0).Disk, sda},
		{placeOf(253, 1).Disk, sda},
		{placeOf(253, 2).Disk, Disk{Key: "naa.1+sdb 0000", Name: "sda-sdb"}},
		{placeOf(8, 32).Disk, Disk{Key: "sdc 0000", Name: "sdc", Dev: unix.Mkdev(8, 32)}},
		{placeOf(9, 0).Disk, Disk{Key: "set", Name: "md0", Dev: unix.Mkdev(9, 0)}},
	} {
		if c.got != c.want {
			t.Errorf("got %+v, want %+v", c.got, c.want)
		}
	}
}

func TestLogicalVolumesOverlapOnlyWhatHoldsThem(t *testing.T) {
	fakeSysfs(t)
	first := Range{Length: blk.Sector}
	for _, c := range []struct {
		name string
		a, b Place
		want bool
	}{
		{"two logical volumes", placeOf(253, 0), placeOf(253, 1), false},
		{"a logical volume and its partition", placeOf(253, 0), placeOf(8, 1), true},
		{"a logical volume and another partition", placeOf(253, 0), placeOf(8, 2), false},
		{"a RAID set and a member", placeOf(9, 0), placeOf(8, 32), true},
	} {
		if Overlap(c.a, first, c.b, first) != c.want {
			t.Errorf("%s: want overlap to be %v", c.name, c.want)
		}
	}
}

func TestLogicalVolumesLieEndToEndPastTheDisk(t *testing.T) {
	fakeSysfs(t)
	var atlas Atlas
	const end = blk.Address(1000 * blk.Sector)
	for i, want := range []blk.Address{end + 7, end.Add(blk.MiB) + 7, end + 7} {
		if got := atlas.Map(placeOf(253, uint32(i%2)), -1, Range{Offset: 7}).Locate(0); got != want {
			t.Errorf("volume %d is at %d, want %d", i, got, want)
		}
	}
}

func TestDisksOfFileSystemsWithoutADevice(t *testing.T) {
	mounts := parseMounts(`1 0 0:20 / / rw - zfs tank/root rw
2 1 0:21 / /srv rw shared:1 - zfs tank/vm rw
3 1 0:22 / /mnt/my\040disk rw - fuse.slow slow rw
4 1 0:22 /sub /bound rw - fuse.slow slow rw
5 1 0:23 / /srv/nfs rw - nfs4 filer:/vm rw
`)
	for path, want := range map[string]string{
		"/srv/a": "zfs-tank", "/srv/nfs2/a": "zfs-tank", "/srv/nfs/a": "nfs4-filer-vm",
		"/mnt/my disk/a": "fuse-mnt-my-disk", "/bound/a": "fuse-mnt-my-disk",
	} {
		if got := pickMount(mounts, path).disk().Name; got != want {
			t.Errorf("%s is on %s, want %s", path, got, want)
		}
	}
}

func TestLayoutDropsCrumbsAndJoinsNeighbours(t *testing.T) {
	var got blk.Layout
	for _, e := range []blk.Extent{{Offset: 0, Address: 1000}, {Offset: 50, Address: 1050}, {Offset: 100, Address: 9000}, {Offset: 101, Address: 5001}} {
		got = extend(got, e, 10)
	}
	if want := (blk.Layout{{Offset: 0, Address: 1000}, {Offset: 100, Address: 5000}}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestMirrorsAndDigestsNeedStablePages(t *testing.T) {
	fakeSysfs(t)
	for name, c := range map[string]struct {
		Place
		want bool
	}{
		"a plain logical volume":            {placeOf(253, 0), false},
		"RAID 0":                            {placeOf(9, 1), false},
		"RAID 1":                            {placeOf(9, 0), true},
		"a logical volume on RAID 1":        {placeOf(253, 3), true},
		"LVM's own RAID":                    {placeOf(253, 5), true},
		"DRBD":                              {placeOf(147, 0), true},
		"a partition of a LUN with digests": {placeOf(8, 49), true},
	} {
		if c.StablePages != c.want {
			t.Errorf("%s: want StablePages to be %v", name, c.want)
		}
	}
}

func TestADiskThatCannotBeFoundIsMarkedAsGuessed(t *testing.T) {
	fakeSysfs(t)
	if known, unlisted, orphan := placeOf(253, 2), placeOf(8, 64), placeOf(7, 0); known.Guessed || !unlisted.Guessed || !orphan.Guessed {
		t.Errorf("guessed: a logical volume %v, a device that sysfs lacks %v, a loop device on a deleted file %v", known.Guessed, unlisted.Guessed, orphan.Guessed)
	}
}
