// Package xendev drives Linux's devices for Xen's grant tables and event
// channels, by which a process shares pages and interrupts with a guest.
package xendev

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// PageSize is the size of what one grant covers.
const PageSize = 4096

// ErrRefused marks a failure to map or bind what a guest has named.
var ErrRefused = errors.New("refused by Xen")

// Domain numbers a guest.
type Domain uint16

// Ref names a page that a guest has granted.
type Ref uint32

// Direction says which way a copy goes. Its values are Xen's GNTCOPY flags.
type Direction uint16

// The directions.
const (
	FromGuest Direction = 1
	ToGuest   Direction = 2
)

// Transfer is a copy between Local and as many bytes of one granted page.
type Transfer struct {
	Ref    Ref
	Offset uint16
	Local  []byte // outside Go's heap, since the kernel is given its bare address
	Failed bool   // set by Copy
}

// Grants reaches the pages that one guest has granted.
type Grants interface {
	// Map maps pages side by side, for writing, until Close.
	Map(refs []Ref) ([]byte, error)
	// Copy does each transfer or marks it as failed.
	Copy(d Direction, transfers []Transfer)
	Close()
}

// From Linux's xen/gntdev.h.
const (
	grantsPath = "/dev/xen/gntdev"
	ioctlMap   = 0x184700
	ioctlCopy  = 0x104708

	// MaxMapped is the most pages that one Map takes.
	MaxMapped = 16
)

type mapArguments struct {
	count, _ uint32
	offset   uint64 // out: what to give mmap
	grants   [MaxMapped]struct{ domain, ref uint32 }
}

// copySegment's ends are each a local address or a foreign one.
type copySegment struct {
	source, destination uint64
	length              uint16
	direction           Direction
	status              int16
}

type copyArguments struct {
	count    uint32
	segments *copySegment
}

type grantDevice struct {
	fd       int
	domain   Domain
	mapped   [][]byte
	segments []copySegment // scratch space
}

// OpenGrants opens the grant device for one guest.
func OpenGrants(domain Domain) (Grants, error) {
	if size := os.Getpagesize(); size != PageSize {
		return nil, fmt.Errorf("this kernel's pages have %d bytes, and Xen's %d", size, PageSize)
	}
	fd, err := open(grantsPath, "xen-gntdev")
	if err != nil {
		return nil, err
	}
	return &grantDevice{fd: fd, domain: domain}, nil
}

func (g *grantDevice) Map(refs []Ref) ([]byte, error) {
	arguments := mapArguments{count: uint32(len(refs))}
	for i, ref := range refs {
		arguments.grants[i].domain, arguments.grants[i].ref = uint32(g.domain), uint32(ref)
	}
	var pages []byte
	_, err := ioctl(g.fd, ioctlMap, &arguments)
	if err == nil {
		pages, err = unix.Mmap(g.fd, int64(arguments.offset), len(refs)*PageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		return nil, fmt.Errorf("map the grants %v: %w: %w", refs, ErrRefused, err)
	}
	g.mapped = append(g.mapped, pages)
	return pages, nil
}

func (g *grantDevice) Copy(d Direction, transfers []Transfer) {
	g.segments = g.segments[:0]
	for _, t := range transfers {
		s := copySegment{
			source:      uint64(t.Ref) | uint64(t.Offset)<<32 | uint64(g.domain)<<48,
			destination: uint64(uintptr(unsafe.Pointer(unsafe.SliceData(t.Local)))),
			length:      uint16(len(t.Local)), direction: d,
		}
		if d == ToGuest {
			s.source, s.destination = s.destination, s.source
		}
		g.segments = append(g.segments, s)
	}
	_, err := ioctl(g.fd, ioctlCopy, &copyArguments{uint32(len(g.segments)), unsafe.SliceData(g.segments)})
	for i, s := range g.segments {
		transfers[i].Failed = err != nil || s.status != 0
	}
}

// Close gives the grants back, without which a destroyed guest would linger.
func (g *grantDevice) Close() {
	for _, pages := range g.mapped {
		_ = unix.Munmap(pages)
	}
	_ = unix.Close(g.fd)
}

func open(path, module string) (int, error) {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return 0, fmt.Errorf("open %s: %w: load the module %s, and then restart flubberd as root", path, err, module)
	}
	return fd, nil
}

func ioctl[T any](fd int, request uintptr, arguments *T) (uintptr, error) {
	for {
		result, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(arguments)))
		if errno == 0 {
			return result, nil
		} else if errno != unix.EINTR {
			return 0, errno
		}
	}
}
