package nbdclient

import (
	"sync"

	"flubber/blk"
)

// sharedBlocks has a token for each block in which slices meet. It is global
// because each slice has a client of its own.
var sharedBlocks sync.Map // of sharedBlock to chan struct{}

// sharedBlock leaves out the export's name, which some servers ignore.
type sharedBlock struct {
	server string
	offset blk.Bytes
}

func (c *Client) volumeEnd() blk.Bytes {
	if end := c.end.Load(); end > 0 {
		return blk.Bytes(end)
	}
	return c.Size()
}

// shares reports whether the block at an offset of the export reaches outside the volume.
func (c *Client) shares(block blk.Bytes) bool {
	return block < c.options.Offset || block+c.first.Block > c.volumeEnd()
}

// lockShared keeps other slices from rewriting a block until unlock is called.
func (c *Client) lockShared(block blk.Bytes) (unlock func(), _ error) {
	found, _ := sharedBlocks.LoadOrStore(sharedBlock{c.server, block}, make(chan struct{}, 1))
	token := found.(chan struct{})
	select {
	case token <- struct{}{}:
		return func() { <-token }, nil
	case <-c.stopped:
		return nil, errClosed
	}
}
