package nbdclient

import (
	"slices"

	"flubber/blk"
	"flubber/internal/nbd"
)

// journal holds the writes that the server has answered and no flush has yet
// covered, in the order of the answers.
type journal struct {
	entries []entry
	start   journalMark // of the first entry
	size    blk.Bytes
	old     bool // the entries have waited journalAge for a flush
}

// journalMark counts the entries that there have ever been.
type journalMark uint64

type entry struct {
	nbd.Header
	data   []byte
	digest *digest
	ticket ticket
	unsure bool // the export may come to hold other data there
}

// size is at least a page, which bounds the number of entries too.
func (e *entry) size() blk.Bytes {
	if e.Command == nbd.CmdWriteZeroes {
		return blk.Bytes(max(e.Length/zeroesRatio, minEntry))
	}
	return blk.Bytes(max(len(e.data), minEntry))
}

func (j *journal) add(k *call) {
	h := nbd.Header{Flags: k.Flags &^ nbd.CmdFUA, Command: k.Command, Offset: k.Offset, Length: k.Length}
	e := entry{h, k.data, k.digest, k.ticket, k.shared}
	j.entries = append(j.entries, e)
	j.size += e.size()
}

func (j *journal) mark() journalMark { return j.start + journalMark(len(j.entries)) }

// before returns the entries that came before m.
func (j *journal) before(m journalMark) []entry { return j.entries[:max(m, j.start)-j.start] }

// forget drops the entries that came before m.
func (j *journal) forget(m journalMark) {
	n := len(j.before(m))
	for i := range n {
		j.size -= j.entries[i].size()
	}
	j.entries = slices.Delete(j.entries, 0, n)
	j.start += journalMark(n)
	j.old = false
}

func (j *journal) due() bool { return j.size >= journalFlush || j.old }

func (j *journal) full() bool { return j.size >= journalFull }

func (j *journal) overlaps(h *nbd.Header) bool {
	return slices.ContainsFunc(j.entries, func(e entry) bool { return e.Overlaps(h) })
}

// doubt notes a write that failed, and may have changed some of its bytes.
func (j *journal) doubt(h *nbd.Header) {
	for i := range j.entries {
		e := &j.entries[i]
		e.unsure = e.unsure || e.Overlaps(h)
	}
}

// replays empties the journal into calls, which join it again as they are answered.
func (j *journal) replays() []*call {
	calls := make([]*call, len(j.entries))
	for i, e := range j.entries {
		calls[i] = &call{Header: e.Header, data: e.data, digest: e.digest, ticket: e.ticket, shared: e.unsure, replay: true}
	}
	j.forget(j.mark())
	return calls
}
