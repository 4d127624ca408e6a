package adopt

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/beevik/etree"

	"flubber/internal/daemon/control"
	"flubber/internal/operator/libvirt"
)

// Undo plans to give a domain its disks back. Other edits since it was adopted
// are kept. It also clears up after a run of either kind that was killed.
func (h Host) Undo(ctx context.Context, domain string) (*Plan, error) {
	p, err := h.newPlan(ctx, domain)
	if err != nil {
		return nil, err
	} else if p.saved == nil {
		return nil, fmt.Errorf("%s has not been adopted: there is no %s", p.Domain, p.SavedXML)
	}
	user, err := h.Libvirt.User(ctx, p.before)
	if err != nil {
		return nil, err
	}
	next := p.before.Clone()
	var refusals []error
	for _, old := range p.saved.Disks() {
		if err := p.returnDisk(ctx, next, old, user); err != nil {
			refusals = append(refusals, fmt.Errorf("%s: %w", old.Target(), err))
		}
	}
	if err := errors.Join(refusals...); err != nil {
		return nil, fmt.Errorf("%s cannot be given back, and nothing was changed:\n%w", p.Domain, err)
	}
	p.restoreMemory(next)
	p.change("Remove %s", p.SavedXML)
	// Once defined the domain is whole, and QEMU's locks keep it off an image until the volume has gone.
	p.steps = slices.Concat([]step{p.define(next)}, p.steps, []step{p.save(nil)})
	p.GivenUp = append(p.GivenUp,
		"Flubber's scheduling of these disks, and an SLO that flubberctl has set if the VM has no other volume",
		"The volumes' checkpoints. Backups that have been made stay whole")
	return p, nil
}

// returnDisk puts a disk back in d, and plans to remove its volume.
func (p *Plan) returnDisk(ctx context.Context, d *libvirt.Domain, old libvirt.Disk, user libvirt.User) error {
	name, disks := p.volumeName(old), d.Disks()
	served, isServed := p.findVolume(name)
	at := slices.IndexFunc(disks, func(k libvirt.Disk) bool { return k.Socket() != "" && samePath(k.Socket(), p.socket(name)) })
	if old.Socket() != "" || !isServed && at < 0 {
		return nil
	}
	path, err := pathOf(ctx, p.host.Libvirt, old)
	if err != nil {
		return err
	}
	if isServed {
		if err := checkServed(served, path, old); err != nil {
			return err
		}
		p.Volumes = append(p.Volumes, name)
		p.change("Remove volume %s, and leave its data alone", name)
		// The keys are needed only to take the removal back, so an image that has gone is no obstacle.
		v, _ := p.volumeFor(ctx, old, user)
		p.steps = append(p.steps, p.addVolume(v).reversed())
	}
	if at >= 0 {
		p.change("Have QEMU open %s for %s again", path, disks[at].Target())
		replace(disks[at].Parent(), disks[at].Element, withDevice(old.Copy(), disks[at]))
	}
	return nil
}

func checkServed(v control.Volume, path string, old libvirt.Disk) error {
	if v.Attached {
		return fmt.Errorf("volume %s is in use: stop its client first", v.Name)
	} else if !samePath(v.Path, path) || v.Format != libvirt.Attribute(old.Element, "driver", "type") || v.OffsetBytes != 0 {
		return fmt.Errorf("volume %s is now the %s image %s, so the saved %s may be out of date: change the disk with virsh edit", v.Name, v.Format, v.Path, path)
	}
	return nil
}

// restoreMemory takes back the sharing of d's memory, unless that has been edited or something needs it.
func (p *Plan) restoreMemory(d *libvirt.Domain) {
	if p.saved.SharesMemory() || !d.SharesMemory() {
		return
	}
	adopted := p.saved.Clone()
	adopted.ShareMemory()
	needed := d.FindElement("devices/*[@type='vhostuser']") != nil || d.FindElement("devices/filesystem/driver[@type='virtiofs']") != nil
	if needed || !slices.Equal(settings(adopted.SelectElement("memoryBacking")), settings(d.SelectElement("memoryBacking"))) {
		p.change("Leave the guest's memory shared, as the domain has been edited to need that")
		return
	}
	p.change("Stop sharing the guest's memory")
	replace(d.Element, d.SelectElement("memoryBacking"), p.saved.SelectElement("memoryBacking"))
}

// settings lists what is under e, in an order that does not depend on the XML's.
func settings(e *etree.Element) (list []string) {
	for _, part := range e.FindElements(".//*") {
		list = append(list, part.Tag)
		for _, a := range part.Attr {
			list = append(list, part.Tag+" "+a.Key+"="+a.Value)
		}
	}
	slices.Sort(list)
	return list
}
