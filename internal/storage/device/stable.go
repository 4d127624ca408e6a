package device

import (
	"flubber/blk"
	"flubber/internal/storage/scatter"
)

// Guests change pages that are being written, and Windows reads many blocks into
// one dummy page. Storage that checksums or mirrors the data would keep a bad
// checksum or two different copies, so there the kernel gets a private buffer.

// copyIn gives the op such a buffer, and reports false if it is a worker's job.
func (o *op) copyIn() bool {
	c := o.command
	if c.Length > bounceSize || !o.image.file.wholeBlocks(&c.IO) {
		return false
	}
	o.copied = bounceBuffers.Get().(*[bounceSize]byte)
	if data := (scatter.Cursor{Buffers: c.Data}); c.Op == blk.Write && data.Exchange(blk.Write, o.copied[:c.Length]) != nil {
		o.copyOut(false)
	}
	return o.copied != nil
}

// copyOut gives the buffer up, and the guest what was read into it.
func (o *op) copyOut(complete bool) {
	if c := o.command; complete && c.Op == blk.Read {
		data := scatter.Cursor{Buffers: c.Data}
		o.err = data.Exchange(blk.Read, o.copied[:c.Length])
	}
	bounceBuffers.Put(o.copied)
	o.copied = nil
}
