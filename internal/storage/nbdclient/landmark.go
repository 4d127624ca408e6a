package nbdclient

import (
	"fmt"
	"slices"

	"flubber/blk"
	"flubber/internal/nbd"
)

// landmark is a small range whose durable contents are known. NBD gives an export
// no identity, so these tell the guest's image from another, or from its own past.
type landmark struct {
	span
	sum     uint32
	reading *call // until the sum is known
	anchor  bool  // it was read, and is not replaced by newer ones
}

// landmarks are kept only for a guest that is attached.
type landmarks struct {
	size     uint64 // of each, at most
	list     []landmark
	anchored bool
}

func (m *landmarks) reset() { m.list, m.anchored = nil, false }

// erase forgets what a write that is about to be sent will change.
func (m *landmarks) erase(s span) {
	m.list = slices.DeleteFunc(m.list, func(l landmark) bool { return l.overlaps(s) })
}

// add takes the start of a write that is durable.
func (m *landmarks) add(h *nbd.Header, data []byte) {
	if h.Command != nbd.CmdWrite {
		return
	}
	data = data[:min(uint64(len(data)), m.size)]
	if oldest := slices.IndexFunc(m.list, func(l landmark) bool { return !l.anchor }); len(m.list) >= maxLandmarks {
		m.list = slices.Delete(m.list, oldest, oldest+1)
	}
	m.list = append(m.list, landmark{span: span{h.Offset, h.Offset + uint64(len(data))}, sum: checksum(data)})
}

// anchor reads the first, middle and last of a volume's blocks, ahead of a guest's first command.
func (c *Client) anchor() {
	q, size := c.calls, blk.Bytes(c.calls.landmarks.size)
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.vacant || q.landmarks.anchored {
		return
	}
	q.landmarks.anchored = true
	first, end := (c.options.Offset+size-1)/size, c.volumeEnd()/size
	if first >= end {
		return
	}
	for _, n := range slices.Compact([]blk.Bytes{first, (first + end) / 2, end - 1}) {
		k := newRead(span{uint64(n * size), uint64((n + 1) * size)})
		k.anchor = true
		q.push(k)
	}
}

// survey notes an anchor's read as it is sent, unless what it finds may change or be lost.
func (q *callQueue) survey(k *call) {
	if q.landmarks.anchored && !q.unsettled(&k.Header) {
		q.landmarks.erase(spanOf(&k.Header))
		q.landmarks.list = append(q.landmarks.list, landmark{span: spanOf(&k.Header), reading: k, anchor: true})
	}
}

func (m *landmarks) surveyed(k *call, err error) {
	if i := slices.IndexFunc(m.list, func(l landmark) bool { return l.reading == k }); i >= 0 && err == nil {
		m.list[i].sum, m.list[i].reading = checksum(k.data), nil
	}
}

// checkLandmarks fails if the export is not the image that the guest was using.
func (c *Client) checkLandmarks(p *probe) error {
	c.calls.mu.Lock()
	known := slices.DeleteFunc(slices.Clone(c.calls.landmarks.list), func(l landmark) bool { return l.reading != nil })
	c.calls.mu.Unlock()
	if len(known) == 0 {
		return nil
	}
	var reads []*call
	for _, l := range known {
		reads = append(reads, newRead(l.span))
	}
	if err := p.run(reads); err != nil {
		return err
	}
	for i, l := range known {
		if reads[i].err == nil && checksum(reads[i].data) != l.sum {
			return changedError(fmt.Sprintf("the export differs at byte %d from the image that the guest was using; serve that image", l.from))
		}
	}
	return nil
}
