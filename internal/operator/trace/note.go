package trace

import (
	"encoding/json"
	"strings"
	"time"

	"flubber/blk"
)

// What the format has no record for travels in messages: "flubber", the
// note's kind, and a JSON object or, for a wait, the VM's name. Readers pass
// over kinds and keys that they do not know.
const (
	notePrefix  = "flubber "
	noteVersion = 1
)

// NoteKind says what a note tells of.
type NoteKind string

// The kinds of note. Those of a VM and its waits carry the VM's PID.
const (
	NoteStart      NoteKind = "start"
	NoteVM         NoteKind = "vm" // given again when its targets change
	noteWait       NoteKind = "wait"
	NoteWaitPaid   NoteKind = "wait-paid"
	NoteWaitFailed NoteKind = "wait-failed"
	NoteDropped    NoteKind = "dropped" // events are missing at this place
	NoteEnd        NoteKind = "end"
)

// Note is one of Flubber's messages in a trace.
type Note struct {
	Kind    NoteKind `json:"-"`
	Version int      `json:"version,omitzero"` // NoteStart
	Name    string   `json:"name,omitzero"`    // the disk's or the VM's
	Events  int64    `json:"events,omitzero"`  // NoteDropped
	Targets
}

// Targets is the part of an SLO that a trace can be held against.
type Targets struct {
	IOPS              blk.IOPS      `json:"iops,omitzero"`
	Bandwidth         blk.Bandwidth `json:"bandwidth,omitzero"`
	Latency           time.Duration `json:"latency_ns,omitzero"`
	P99Latency        time.Duration `json:"p99_latency_ns,omitzero"`
	MaxIOPS           blk.IOPS      `json:"max_iops,omitzero"`
	MaxBandwidth      blk.Bandwidth `json:"max_bandwidth,omitzero"`
	MaxReadIOPS       blk.IOPS      `json:"max_read_iops,omitzero"`
	MaxWriteIOPS      blk.IOPS      `json:"max_write_iops,omitzero"`
	MaxReadBandwidth  blk.Bandwidth `json:"max_read_bandwidth,omitzero"`
	MaxWriteBandwidth blk.Bandwidth `json:"max_write_bandwidth,omitzero"`
}

// TargetsOf picks the targets out of an SLO.
func TargetsOf(slo blk.SLO) Targets {
	return Targets{
		slo.IOPS, slo.Bandwidth, slo.Latency, slo.P99Latency, slo.MaxIOPS, slo.MaxBandwidth,
		slo.MaxReadIOPS, slo.MaxWriteIOPS, slo.MaxReadBandwidth, slo.MaxWriteBandwidth,
	}
}

func (k NoteKind) isWait() bool { return k == noteWait || k == NoteWaitPaid || k == NoteWaitFailed }

func (n Note) text() string {
	body := n.Name
	if !n.Kind.isWait() {
		encoded, _ := json.Marshal(n) // fails only for a NaN, which no SLO holds
		body = string(encoded)
	}
	return notePrefix + string(n.Kind) + " " + body
}

// ParseNote decodes a message, if it is one of Flubber's.
func ParseNote(text string) (Note, bool) {
	text, ours := strings.CutPrefix(text, notePrefix)
	if !ours {
		return Note{}, false
	}
	kind, body, _ := strings.Cut(text, " ")
	if NoteKind(kind).isWait() {
		return Note{Kind: NoteKind(kind), Name: body}, true
	}
	note := Note{Kind: NoteKind(kind)}
	err := json.Unmarshal([]byte(body), &note)
	return note, err == nil
}
