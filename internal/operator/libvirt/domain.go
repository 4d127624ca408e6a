package libvirt

import (
	"errors"
	"fmt"

	"github.com/beevik/etree"
)

// Domain is a domain's XML. Whatever is not changed is kept, known or not.
type Domain struct{ *etree.Element }

// Parse reads a domain's XML.
func Parse(text string) (*Domain, error) {
	document := etree.NewDocument()
	if err := document.ReadFromString(text); err != nil {
		return nil, fmt.Errorf("read the domain's XML: %w", err)
	}
	root := document.SelectElement("domain")
	if root == nil || root.SelectElement("devices") == nil {
		return nil, errors.New("the XML is not that of a domain with devices")
	}
	return &Domain{root}, nil
}

// Clone returns a copy that shares nothing.
func (d *Domain) Clone() *Domain { return &Domain{d.Copy()} }

// String returns the XML.
func (d *Domain) String() string {
	document := etree.NewDocumentWithRoot(d.Copy())
	// Otherwise a line break in an attribute would be read back as a space.
	document.WriteSettings = etree.WriteSettings{CanonicalText: true, CanonicalAttrVal: true}
	text, _ := document.WriteToString() // a buffer cannot fail
	return text + "\n"
}

// Name returns the domain's name.
func (d *Domain) Name() string { return Text(d.Element, "name") }

// UUID returns what identifies the domain under any name.
func (d *Domain) UUID() string { return Text(d.Element, "uuid") }

// SharesMemory reports whether another process may map the guest's memory.
func (d *Domain) SharesMemory() bool {
	return Attribute(d.Element, "memoryBacking/access", "mode") == "shared"
}

// ShareMemory shares the guest's memory. Huge pages and a backing file stay as they are.
func (d *Domain) ShareMemory() {
	backing := child(d.Element, "memoryBacking")
	source := Attribute(backing, "source", "type")
	if source == "anonymous" || source == "" && backing.SelectElement("hugepages") == nil {
		child(backing, "source").CreateAttr("type", "memfd")
	}
	child(backing, "access").CreateAttr("mode", "shared")
}

// Disk is a <disk> of a domain.
type Disk struct{ *etree.Element }

// Disks lists the domain's disks, with its CD-ROM and floppy drives.
func (d *Domain) Disks() (disks []Disk) {
	for _, e := range d.FindElements("devices/disk") {
		disks = append(disks, Disk{e})
	}
	return disks
}

// Target returns the disk's name in the domain, such as vda.
func (k Disk) Target() string { return Attribute(k.Element, "target", "dev") }

// Socket returns the path of a vhost-user disk's socket, and nothing for another disk.
func (k Disk) Socket() string {
	if k.SelectAttrValue("type", "") != "vhostuser" {
		return ""
	}
	return Attribute(k.Element, "source", "path")
}

// Attribute returns an attribute of the element at a path under e, or nothing.
func Attribute(e *etree.Element, path, key string) string {
	return e.FindElement(path).NotNil().SelectAttrValue(key, "")
}

// Text returns the text of the element at a path under e, or nothing.
func Text(e *etree.Element, path string) string { return e.FindElement(path).NotNil().Text() }

// child finds or makes an element under e.
func child(e *etree.Element, tag string) *etree.Element {
	if found := e.SelectElement(tag); found != nil {
		return found
	}
	return e.CreateElement(tag)
}
