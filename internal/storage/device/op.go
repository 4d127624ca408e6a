package device

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"flubber/blk"
)

// op is a command on its way through a volume. The disk's thread owns it,
// except while a worker has it.
type op struct {
	image   *image
	command *blk.Command
	vectors []unix.Iovec
	copied  *[bounceSize]byte // what the kernel has in place of the command's buffers
	err     error
	parts   int    // that have yet to end: the storage's, and a model's
	onStore func() // the method stored, bound once so that workers do not allocate
	lockEntry
}

// Start begins a command, on the disk's thread.
func (v *image) Start(c *blk.Command) {
	d := v.disk
	o := d.newOp()
	o.image, o.command, o.err, o.parts = v, c, v.refuse(c), 1
	if o.err != nil {
		o.partEnded()
		return
	}
	if d.options.Model != nil {
		o.parts++
		d.model.start(c, o)
	}
	if v.ranges.acquire(o) {
		o.begin()
	}
}

var errRefused = errors.New("refused")

// refuse is the last check between a guest and what is not its own.
func (v *image) refuse(c *blk.Command) error {
	switch {
	case c.Offset < 0 || c.Length < 0 || c.Length > v.size()-c.Offset:
		return fmt.Errorf("%w (%w)", errRefused, unix.EINVAL)
	case v.info.ReadOnly && modifies(c.Op):
		return fmt.Errorf("%w (%w)", errRefused, unix.EROFS)
	}
	return nil
}

func modifies(op blk.Op) bool { return op != blk.Read && op != blk.Flush }

func (d *Disk) newOp() *op {
	if last := len(d.spare) - 1; last >= 0 {
		o := d.spare[last]
		d.spare = d.spare[:last]
		return o
	}
	o := &op{}
	o.onStore = o.stored
	return o
}

// begin sends the op the fastest way that can take it.
func (o *op) begin() {
	v, c := o.image, o.command
	switch {
	case c.Op == blk.Flush && !v.needsFlushing():
		o.stored()
	case c.Op == blk.Flush && v.route == viaKernel && v.disk.kernel.maySync() && v.file.flusher.tryBegin():
		v.disk.kernel.addSync(o)
	case !v.file.holds(&c.IO):
		v.disk.workers.add(o)
	case v.route == viaKernel && c.Op.Transfers() && v.file.aligned(&c.IO) && v.disk.kernel.hasRoom():
		v.disk.kernel.add(o)
	case v.route == viaKernel && c.Op.Transfers() && v.file.copies && v.disk.kernel.hasRoom() && o.copyIn():
		v.disk.kernel.add(o)
	case v.route == viaMemory && c.Op.Transfers() && v.disk.batch.hasRoom():
		v.disk.batch.add(o)
	case v.route == viaMemory && c.Op.Transfers():
		o.transferred(o.transferNow(0))
	case v.route == viaCache && c.Op == blk.Read:
		o.transferred(o.transferNow(unix.RWF_NOWAIT))
	default:
		v.disk.workers.add(o)
	}
}

func (v *image) needsFlushing() bool {
	return !v.info.ReadOnly && v.route != viaMemory && v.disk.options.Model == nil
}

// describeData fills o.vectors from the command.
func (o *op) describeData() {
	o.vectors = o.vectors[:0]
	if o.copied != nil {
		o.vectors = append(o.vectors, unix.Iovec{Base: &o.copied[0], Len: uint64(o.command.Length)})
		return
	}
	for _, b := range o.command.Data {
		o.vectors = append(o.vectors, unix.Iovec{Base: unsafe.SliceData(b), Len: uint64(len(b))})
	}
}

// transferNow reads or writes on the calling thread.
func (o *op) transferNow(flags uintptr) (int, unix.Errno) {
	call := uintptr(unix.SYS_PREADV2)
	if o.command.Op == blk.Write {
		call = unix.SYS_PWRITEV2
	}
	o.describeData()
	f := &o.image.file
	n, _, errno := unix.Syscall6(call, uintptr(f.fd), uintptr(unsafe.Pointer(unsafe.SliceData(o.vectors))), uintptr(len(o.vectors)),
		uintptr(f.start+o.command.Offset), 0, flags)
	return int(n), errno
}

// transferred takes the outcome of a fast way. A worker does over what that
// declined or left short, which is safe because the op still has its range.
func (o *op) transferred(n int, errno unix.Errno) {
	complete := errno == 0 && blk.Bytes(n) == o.command.Length
	if o.copied != nil {
		o.copyOut(complete)
	}
	switch {
	case complete:
		o.stored()
	case errno == 0 || errno.Temporary() && errno != unix.ETIMEDOUT || unsupported(errno):
		o.image.disk.workers.add(o)
	default:
		o.err = errno
		o.stored()
	}
}

// work does the op on a worker's thread.
func (o *op) work() {
	v, c := o.image, o.command
	o.err = v.file.do(&c.IO)
	if o.err == nil && (c.Op == blk.Flush || c.FUA && modifies(c.Op)) && v.needsFlushing() {
		o.err = v.file.flush()
	}
	v.disk.thread.Do(o.onStore)
}

// stored ends the storage's part.
func (o *op) stored() {
	o.image.ranges.release(o)
	o.partEnded()
}

func (o *op) partEnded() {
	if o.parts--; o.parts > 0 {
		return
	}
	d, c, err := o.image.disk, o.command, o.err
	if err != nil {
		err = fmt.Errorf("%s %s: %w", c.Op, o.image.info.Path, err)
	}
	clear(o.vectors) // they would keep the request's memory alive
	o.image, o.command, o.vectors = nil, nil, o.vectors[:0]
	d.spare = append(d.spare, o)
	d.thread.Finish(c, err)
}
