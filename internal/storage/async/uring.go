package async

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// uring is a Queue on io_uring. The atomic loads and stores order the entries
// against the indexes that publish them.
type uring struct {
	fd, event      int
	rings, entries []byte

	sqHead, sqTail, sqFlags *atomic.Uint32
	cqHead, cqTail, cqFlags *atomic.Uint32
	submissions             *[Depth]submission
	completions             *[2 * Depth]completion

	tail    uint32 // of the submissions, those not yet published included
	resting bool
}

// NewUring returns a queue on io_uring.
func NewUring() (Queue, error) {
	u := &uring{fd: -1, event: -1, resting: true}
	if err := u.open(); err != nil {
		u.Close()
		return nil, fmt.Errorf("io_uring: %w", err)
	}
	return u, nil
}

func (u *uring) open() error {
	// Since Linux 6.1 completions can wait until the thread asks for them,
	// instead of interrupting it one by one.
	params, err := u.setup(setupSubmitAll | setupSingleIssuer | setupDeferTaskRun | setupTaskRunFlag)
	if errors.Is(err, unix.EINVAL) {
		params, err = u.setup(0)
	}
	if err != nil {
		return err
	}
	const needed = featureSingleMap | featureNativeWorkers
	if params.features&needed != needed {
		return errors.New("the kernel is older than 5.12")
	}
	if err := u.mapRings(params); err != nil {
		return err
	}
	if u.event, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return err
	}
	event := int32(u.event)
	if _, _, errno := unix.Syscall6(unix.SYS_IO_URING_REGISTER, uintptr(u.fd), registerEventFD, uintptr(unsafe.Pointer(&event)), 1, 0, 0); errno != 0 {
		return errno
	}
	// A seccomp filter may allow the set-up and refuse this.
	if errno := u.enter(0); errno != 0 {
		return errno
	}
	return nil
}

func (u *uring) setup(flags uint32) (*uringParams, error) {
	params := &uringParams{flags: flags}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, Depth, uintptr(unsafe.Pointer(params)), 0)
	if errno != 0 {
		return nil, errno
	}
	u.fd = int(fd)
	return params, nil
}

func (u *uring) mapRings(p *uringParams) (err error) {
	const access, flags = unix.PROT_READ | unix.PROT_WRITE, unix.MAP_SHARED | unix.MAP_POPULATE
	size := max(p.sq.array+4*p.sqEntries, p.cq.cqes+p.cqEntries*uint32(unsafe.Sizeof(completion{})))
	if u.rings, err = unix.Mmap(u.fd, mapRings, int(size), access, flags); err != nil {
		return err
	}
	if u.entries, err = unix.Mmap(u.fd, mapEntries, int(unsafe.Sizeof(*u.submissions)), access, flags); err != nil {
		return err
	}
	// The kernel gave these offsets, and aligned what lies at them.
	word := func(offset uint32) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&u.rings[offset])) }
	u.sqHead, u.sqTail, u.sqFlags = word(p.sq.head), word(p.sq.tail), word(p.sq.flags)
	u.cqHead, u.cqTail, u.cqFlags = word(p.cq.head), word(p.cq.tail), word(p.cq.flags)
	u.submissions = (*[Depth]submission)(unsafe.Pointer(&u.entries[0]))
	u.completions = (*[2 * Depth]completion)(unsafe.Pointer(&u.rings[p.cq.cqes]))
	for i := range uint32(Depth) {
		word(p.sq.array + 4*i).Store(i)
	}
	return nil
}

func (u *uring) Add(t Transfer) {
	form, address, count := t.data()
	u.submissions[u.tail%Depth] = submission{
		opcode: [forms]uint8{opRead, opWrite, opReadv, opWritev}[form], rwFlags: t.flags(), tag: uint64(t.Tag),
		fd: int32(t.FD), offset: t.Offset, address: address, length: uint32(count),
	}
	u.tail++
}

func (u *uring) AddSync(tag Tag, fd int) {
	u.submissions[u.tail%Depth] = submission{opcode: opFsync, rwFlags: fsyncDataOnly, tag: uint64(tag), fd: int32(fd)}
	u.tail++
}

func (u *uring) Exchange(results []Result) []Result {
	if u.resting {
		u.resting = false
		u.cqFlags.Store(cqEventFDDisabled)
	}
	if u.needsEnter() {
		results = u.submit(results)
	}
	head, tail := u.cqHead.Load(), u.cqTail.Load()
	if head == tail {
		return results
	}
	for ; head != tail; head++ {
		c := &u.completions[head%(2*Depth)]
		results = append(results, newResult(c.tag, int64(c.code)))
	}
	u.cqHead.Store(head)
	return results
}

func (u *uring) needsEnter() bool {
	return u.tail != u.sqHead.Load() || u.sqFlags.Load()&sqTaskRun != 0
}

// submit enters the kernel, and takes back whatever the kernel leaves.
func (u *uring) submit(results []Result) []Result {
	u.sqTail.Store(u.tail)
	_ = u.enter(u.tail - u.sqHead.Load()) // the head tells what was taken
	for head := u.sqHead.Load(); u.tail != head; {
		u.tail--
		u.sqTail.Store(u.tail)
		results = append(results, Result{Tag: Tag(u.submissions[u.tail%Depth].tag), Errno: unix.EAGAIN})
	}
	return results
}

// enter is no raw system call: a file system may wait in it for its own
// metadata, and the garbage collector must not wait with it.
func (u *uring) enter(count uint32) unix.Errno {
	_, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(u.fd), uintptr(count), 0, enterGetEvents, 0, 0)
	return errno
}

func (u *uring) FD() int { return u.event }

func (u *uring) Rest() bool {
	// The store comes before the loads, so a completion is either seen or signalled.
	u.resting = true
	u.cqFlags.Store(0)
	return !u.needsEnter() && u.cqHead.Load() == u.cqTail.Load()
}

func (u *uring) Close() {
	// Each fails harmlessly for a part that open did not reach.
	_ = unix.Munmap(u.rings)
	_ = unix.Munmap(u.entries)
	_ = unix.Close(u.fd)
	_ = unix.Close(u.event)
}
