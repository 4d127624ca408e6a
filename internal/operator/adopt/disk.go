package adopt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/beevik/etree"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/operator/libvirt"
	"flubber/internal/storage/qcow2"
)

// maxSerial is what QEMU shows a guest of a longer serial.
const maxSerial = 20

// How each part of a <disk> fares. A part that is in no list cannot be kept.
var (
	// deviceParts say where the guest finds the disk, and stay in the XML.
	deviceParts = []string{"target", "address", "alias", "boot", "acpi"}
	// volumeParts become the volume's keys or the VM's caps.
	volumeParts = []string{"driver", "source", "serial", "readonly", "blockio", "backingStore", "iotune"}

	deviceOptions = []string{"queues", "queue_size"}
	volumeOptions = []string{"name", "type", "discard", "error_policy"}
	// tuning changes only how QEMU does the I/O, which it will not be doing.
	tuning = []string{
		"cache", "io", "iothread", "iothreads", "ioeventfd", "event_idx", "packed", "page_per_vq",
		"detect_zeroes", "copy_on_read", "discard_no_unref", "metadata_cache", "rerror_policy",
	}
)

// isDrive reports whether k is a CD-ROM or floppy drive, which stays with QEMU.
func isDrive(k libvirt.Disk) bool {
	device := k.SelectAttrValue("device", "disk")
	return device == "cdrom" || device == "floppy"
}

// checkDisk fails if a guest would lose something by the move, and lists the tuning that it drops.
func checkDisk(k libvirt.Disk) (dropped []string, _ error) {
	if bus := libvirt.Attribute(k.Element, "target", "bus"); bus != "virtio" {
		return nil, fmt.Errorf("it is on the %s bus, and Flubber's disks are virtio: once the guest has that driver, change the bus with virsh edit", bus)
	} else if k.SelectAttrValue("device", "disk") != "disk" {
		return nil, errors.New("it passes SCSI commands through, which Flubber does not")
	}
	for _, part := range k.ChildElements() {
		harmless := part.Tag == "shareable" && k.SelectElement("readonly") != nil
		if !harmless && !slices.Contains(deviceParts, part.Tag) && !slices.Contains(volumeParts, part.Tag) {
			return nil, cannotKeep("<" + part.Tag + ">")
		}
	}
	for _, part := range k.FindElements("source/*") {
		if part.Tag != "seclabel" && k.SelectAttrValue("type", "") != "network" {
			return nil, cannotKeep("<" + part.Tag + ">")
		}
	}
	driver := k.SelectElement("driver").NotNil()
	for _, option := range driver.Attr {
		switch {
		case slices.Contains(tuning, option.Key):
			dropped = append(dropped, option.Key+"="+option.Value)
		case option.Value != "off" && !slices.Contains(deviceOptions, option.Key) && !slices.Contains(volumeOptions, option.Key):
			return nil, cannotKeep(fmt.Sprintf("%s='%s'", option.Key, option.Value))
		}
	}
	for _, part := range driver.ChildElements() {
		if !slices.Contains(tuning, part.Tag) {
			return nil, cannotKeep("<" + part.Tag + ">")
		}
		dropped = append(dropped, part.Tag)
	}
	// These are hints, which Flubber takes from the storage.
	for _, option := range k.SelectElement("blockio").NotNil().Attr {
		if option.Key != "logical_block_size" {
			dropped = append(dropped, option.Key+"="+option.Value)
		}
	}
	return dropped, nil
}

func cannotKeep(what string) error {
	return fmt.Errorf("its %s cannot be kept: if the guest can do without, remove that with virsh edit", what)
}

// pathOf returns the file or block device behind a disk.
func pathOf(ctx context.Context, client libvirt.Client, k libvirt.Disk) (path string, err error) {
	source := func(key string) string { return libvirt.Attribute(k.Element, "source", key) }
	switch k.SelectAttrValue("type", "file") {
	case "file":
		path = source("file")
	case "block":
		path = source("dev")
	case "volume":
		path, err = client.VolumePath(ctx, source("pool"), source("volume"))
	}
	if err == nil && (!strings.HasPrefix(path, "/") || source("fdgroup") != "") {
		err = errors.New(`it is neither a file nor a block device of this host: export it with qemu-nbd, and use "flubberctl volume add" and "attach"`)
	}
	return path, err
}

// volumeOf returns the volume that serves a disk as QEMU did.
func volumeOf(ctx context.Context, client libvirt.Client, k libvirt.Disk) (config.Volume, error) {
	driver := func(key string) string { return libvirt.Attribute(k.Element, "driver", key) }
	serial := libvirt.Text(k.Element, "serial")
	v := config.Volume{
		Format: cmp.Or(driver("type"), config.Raw), Serial: serial[:min(len(serial), maxSerial)],
		ReadOnly: k.SelectElement("readonly") != nil,
	}
	if !v.ReadOnly {
		v.NoDiscard = driver("discard") != "unmap"
		// Unless told otherwise, QEMU pauses a guest whose image has no room to grow.
		if policy := driver("error_policy"); policy != "report" && policy != "ignore" {
			v.OnError = config.Wait
		}
	}
	switch size := libvirt.Attribute(k.Element, "blockio", "logical_block_size"); size {
	case "", "512":
	case "4096":
		v.SectorSize = 4 * blk.KiB
	default:
		return v, fmt.Errorf("its sectors have %s bytes, and Flubber's have 512 or 4096", size)
	}
	var err error
	if v.Path, err = pathOf(ctx, client, k); err != nil {
		return v, err
	}
	switch v.Format {
	case config.Raw:
		return v, nil
	case config.Qcow2:
		return v, checkBacking(ctx, k, v.Path)
	}
	return v, fmt.Errorf("its format is %s: convert it to qcow2 or raw with qemu-img", v.Format)
}

// checkBacking fails if the domain overrides the backing files that the image names, which are the ones that get served.
func checkBacking(ctx context.Context, k libvirt.Disk, path string) error {
	image, err := qcow2.Inspect(ctx, path)
	if err != nil {
		return err
	}
	chain := image.Backing
	for store := k.SelectElement("backingStore"); store != nil; store = store.SelectElement("backingStore") {
		stated := qcow2.File{
			Path:   cmp.Or(libvirt.Attribute(store, "source", "file"), libvirt.Attribute(store, "source", "dev")),
			Format: libvirt.Attribute(store, "format", "type"),
		}
		if len(chain) == 0 && len(store.ChildElements()) == 0 {
			break
		}
		if len(chain) == 0 || stated.Format != chain[0].Format || !samePath(stated.Path, chain[0].Path) || store.FindElement("source/slices") != nil {
			return fmt.Errorf(`its <backingStore> is not the chain that %s names: make them agree, with virsh edit or "qemu-img rebase -u"`, path)
		}
		chain = chain[1:]
	}
	return nil
}

// onSocket returns disk k as served from a socket.
func onSocket(k libvirt.Disk, socket string) *etree.Element {
	disk := etree.NewElement("disk")
	setAttributes(disk, "type", "vhostuser", "device", "disk", "snapshot", "no", "model", k.SelectAttrValue("model", ""))
	driver := disk.CreateElement("driver")
	setAttributes(driver, "name", "qemu", "type", "raw")
	for _, key := range deviceOptions {
		setAttributes(driver, key, libvirt.Attribute(k.Element, "driver", key))
	}
	source := disk.CreateElement("source")
	setAttributes(source, "type", "unix", "path", socket)
	setAttributes(source.CreateElement("reconnect"), "enabled", "yes", "timeout", "1")
	return withDevice(disk, k)
}

// withDevice gives disk the target, address and boot order of another.
func withDevice(disk *etree.Element, from libvirt.Disk) *etree.Element {
	for _, tag := range deviceParts {
		replace(disk, disk.SelectElement(tag), from.SelectElement(tag))
	}
	return disk
}

// replace puts a copy of next where old is under parent. Either may be nil.
func replace(parent, old, next *etree.Element) {
	at := len(parent.Child)
	if old != nil {
		at = old.Index()
		parent.RemoveChild(old)
	}
	if next != nil {
		parent.InsertChildAt(at, next.Copy())
	}
}

// setAttributes takes keys and values by turns, and leaves out empty values.
func setAttributes(e *etree.Element, pairs ...string) {
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" {
			e.CreateAttr(pair[0], pair[1])
		}
	}
}

// diskAt returns the <disk> with a target, or nil.
func diskAt(d *libvirt.Domain, target string) *etree.Element {
	for _, k := range d.Disks() {
		if k.Target() == target {
			return k.Element
		}
	}
	return nil
}
