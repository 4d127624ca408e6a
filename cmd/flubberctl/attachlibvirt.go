package main

import (
	"context"
	"path/filepath"

	"flubber/internal/daemon/control"
	"flubber/internal/operator/attach"
	"flubber/internal/operator/libvirt"
)

// libvirtGuest is the domain that a snippet is for. With neither a name nor a URI, libvirt is not asked.
type libvirtGuest struct {
	client libvirt.Client
	domain string
}

// describe fills in the guest's host and disks, and warns of what would keep it from starting.
func (l libvirtGuest) describe(ctx context.Context, flubber *control.Client, guest *attach.Guest) (warnings []string, err error) {
	guest.Host = attach.ThisHost()
	user, known := libvirt.DefaultUser()
	if l.domain == "" {
		var all []control.Volume
		all, err = flubber.Volumes(ctx)
		guest.Disks = attach.GuessDisks(guest.Volumes, all)
		if err == nil && l.client.URI != "" {
			user, err = l.client.User(ctx, nil)
		}
	} else {
		user, warnings, err = l.ask(ctx, guest)
	}
	if err != nil {
		return nil, err
	} else if !known && l == (libvirtGuest{}) {
		return []string{`set socket_group to the group that libvirt runs QEMU in, or "virsh start" will hang`}, nil
	}
	guest.Host.KVM = guest.Host.KVM && user.MayUse(attach.KVMDevice)
	for _, v := range guest.Volumes {
		if err := user.CheckAccess(v.VhostSocket); err != nil {
			warnings = append(warnings, err.Error())
		}
	}
	if note := user.ConfinementNote(filepath.Dir(guest.Volumes[0].VhostSocket)); note != "" {
		warnings = append(warnings, note)
	}
	return warnings, nil
}

func (l libvirtGuest) ask(ctx context.Context, guest *attach.Guest) (_ libvirt.User, warnings []string, _ error) {
	current, err := l.client.Current(ctx, l.domain)
	if err != nil {
		return libvirt.User{}, nil, err
	}
	defined, err := l.client.Definition(ctx, l.domain)
	if err != nil {
		return libvirt.User{}, nil, err
	}
	for _, k := range append(current.Disks(), defined.Disks()...) {
		guest.Disks = append(guest.Disks, attach.Disk{Target: k.Target(), Socket: k.Socket()})
	}
	if !current.SharesMemory() {
		warnings = append(warnings, l.domain+" does not share its memory: adopt it, or copy <memoryBacking> from --for libvirt, and start it afresh")
	}
	user, err := l.client.User(ctx, defined)
	return user, warnings, err
}
