// Package config reads flubberd's TOML file as people save it, and names the
// file, line, key and fix of each mistake. Scenario files share its reader.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"

	"flubber/blk"
)

// Where things are unless an operator says otherwise.
const (
	DefaultFile     = "/etc/flubber/flubber.toml"
	DefaultRunDir   = "/run/flubber"
	defaultStateDir = "/var/lib/flubber"
)

// Config is a config file that has no mistake on the face of it. Its paths are
// absolute, and its maps are keyed by name.
type Config struct {
	RunDir   string
	StateDir string
	Scratch  Scratch
	Metrics  string // empty is off
	VMs      map[string]blk.SLO
	Volumes  map[string]Volume
	Disks    map[string]Disk
	Remote   Remote
	Peers    map[string][]string // the volumes that each certificate name may use
	Warnings []string

	root *Table
}

// Remote is the [remote] table: where other hosts reach this one's volumes.
type Remote struct {
	Listen       string // empty is off
	Certificates string // a directory
}

// Load reads a config file. It touches no other file.
func Load(file string) (*Config, error) {
	doc, err := Read(file)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no config file %s: write one, or name another with --config", file)
	} else if err != nil {
		return nil, err
	}
	defer doc.release()
	return read(doc)
}

func read(doc *Document) (*Config, error) {
	root := doc.Root()
	c := &Config{
		RunDir: DefaultRunDir, StateDir: defaultStateDir, root: root,
		VMs: map[string]blk.SLO{}, Volumes: map[string]Volume{}, Disks: map[string]Disk{}, Peers: map[string][]string{},
	}
	Get(root, "run_dir", &c.RunDir, root.Path)
	if socket := BackgroundSocket(c.RunDir); len(socket) > maxSocketPath {
		root.Errorf("run_dir", "the socket path %s is too long, at %d bytes where Linux allows %d: choose a shorter directory",
			socket, len(socket), maxSocketPath)
		c.RunDir = DefaultRunDir // or every volume would say so again
	}
	Get(root, "state_dir", &c.StateDir, root.Path)
	c.readScratch()
	Get(root, "metrics", &c.Metrics, parseAddress)
	vms := root.Tables("vm")
	for _, t := range vms {
		c.VMs[t.Name()] = ReadSLO(t)
	}
	for _, t := range root.Tables("volume") {
		c.Volumes[t.Name()] = readVolume(t, c.RunDir)
	}
	for _, t := range root.Tables("disk") {
		t.reject(CheckName(t.Name()))
		c.Disks[t.Name()] = readDisk(t, c.Volumes)
	}
	c.readRemote()
	c.checkVolumesTogether()
	c.warnOfVMsWithNoVolume(vms)
	if err := doc.Err(); err != nil {
		return nil, err
	}
	c.Warnings = doc.Warnings()
	return c, nil
}

func parseAddress(text string) (string, error) {
	text = strings.TrimSpace(text)
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil && text != "" {
		return "", fmt.Errorf(`%q is not an address and a port: write it like "127.0.0.1:9465"`, text)
	}
	return text, nil
}

func (c *Config) readRemote() {
	t := c.root.Table("remote")
	Get(t, "listen", &c.Remote.Listen, parseAddress)
	Get(t, "certificates", &c.Remote.Certificates, t.Path)
	if c.Remote.Listen != "" && !t.Has("certificates") {
		t.Errorf("certificates", "missing: volumes are served to other hosts only with TLS, so name the directory of certificates")
	}
	for _, peer := range c.root.Tables("peer") {
		c.Peers[peer.Name()] = peer.list("volumes")
		if !peer.Has("volumes") {
			peer.Errorf("volumes", `missing: list what this peer may use, like volumes = ["db"]`)
		}
		if c.Remote.Listen == "" {
			peer.Warnf("", "has no effect without listen under [remote]: add that, or remove this table")
		}
	}
}

func (c *Config) checkVolumesTogether() {
	type vmAnd struct{ vm, other string }
	serials, warned := map[vmAnd]string{}, map[vmAnd]bool{}
	for _, name := range slices.Sorted(maps.Keys(c.Volumes)) {
		v := c.Volumes[name]
		serial := vmAnd{v.Owner(), v.GuestSerial()}
		if other, taken := serials[serial]; taken {
			c.root.Table("volume").Table(name).Errorf("serial", "volume %s of the same VM has the serial %q too: make them differ", other, serial.other)
		}
		serials[serial] = name
		if near := c.diskMeantBy(v.Disk); near != "" {
			c.root.Table("volume").Table(name).Warnf("disk", "there is no [disk.%s], so it gets a scheduler of its own: did you mean %q?", v.Disk, near)
		}
		for _, unused := range Unused(c.VMs[v.Owner()], c.Disk(v.Disk).Scheduler) {
			if key := (vmAnd{v.Owner(), unused.Key}); !warned[key] {
				warned[key] = true
				c.root.Table("vm").Table(v.Owner()).Warnf(unused.Key, "%v", unused.Err)
			}
		}
	}
}

// diskMeantBy returns the table that a disk key nearly names. Names that differ
// only in their last character, like sda and sdb, are taken to be a series.
func (c *Config) diskMeantBy(name string) string {
	near := Nearest(name, slices.Sorted(maps.Keys(c.Disks)))
	if _, exists := c.Disks[name]; exists || near == "" || near[:len(near)-1] == name[:len(name)-1] {
		return ""
	}
	return near
}

// warnOfVMsWithNoVolume catches a misspelt VM, whose guest would silently be best-effort.
func (c *Config) warnOfVMsWithNoVolume(vms []*Table) {
	owners := map[string]bool{}
	for _, v := range c.Volumes {
		owners[v.Owner()] = true
	}
	for _, t := range vms {
		if !owners[t.Name()] {
			t.Warnf("", "no volume in this file belongs to it: give one the key vm = %q, or add one with flubberctl", t.Name())
		}
	}
}

// Disk returns a disk's table, or the defaults if it has none.
func (c *Config) Disk(name string) Disk {
	if disk, given := c.Disks[name]; given {
		return disk
	}
	return Disk{Scheduler: defaultScheduler()}
}

// File returns the path that the config was loaded from.
func (c *Config) File() string { return c.root.doc.file }

// Locate puts the file, line and key before a mistake that was found after
// reading. The path is the table's header, and a *KeyError adds its key.
func (c *Config) Locate(err error, path ...string) error {
	t := c.root
	for _, name := range path {
		if t = t.children[name]; t == nil {
			return err
		}
	}
	key, cause := keyOf(err)
	where, _ := t.position(key)
	return fmt.Errorf("%s: %w", where, cause)
}
