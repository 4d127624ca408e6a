package blkif

import (
	"os"

	"flubber/internal/serve/blkif/xendev"
	"flubber/internal/serve/blkif/xenstore"
)

// Host is what a back end needs of Xen.
type Host interface {
	Store() (*xenstore.Client, error)
	Grants(xendev.Domain) (xendev.Grants, error)
	Events(xendev.Domain) (xendev.Events, error)
	// HasBlkback reports whether the kernel's own back end is loaded.
	HasBlkback() bool
}

// Linux is the Host that this process runs on.
type Linux struct{}

// Store connects to xenstore.
func (Linux) Store() (*xenstore.Client, error) { return xenstore.Dial() }

// Grants opens the grant device.
func (Linux) Grants(d xendev.Domain) (xendev.Grants, error) { return xendev.OpenGrants(d) }

// Events opens the event-channel device.
func (Linux) Events(d xendev.Domain) (xendev.Events, error) { return xendev.OpenEvents(d) }

// HasBlkback looks in sysfs.
func (Linux) HasBlkback() bool {
	_, err := os.Stat(blkbackDriver)
	return err == nil
}
