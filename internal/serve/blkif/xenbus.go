package blkif

import (
	"maps"
	"path"
	"strconv"
	"time"

	"flubber/blk"
	"flubber/internal/serve/blkif/xenstore"
)

// state is one end's part in the handshake, as in Xen's io/xenbus.h.
type state string

const (
	stateInitialising state = "1"
	stateInitWait     state = "2"
	stateInitialised  state = "3"
	stateConnected    state = "4"
	stateClosing      state = "5"
	stateClosed       state = "6"
)

// The bits of the info node.
const (
	infoCDROM     = 1
	infoRemovable = 2
	infoReadOnly  = 4
)

// blkbackDelay is ample for udev to load blkback, as it does when a host's first disk appears.
const blkbackDelay = 2 * time.Second

// values are nodes of a back end's directory.
type values map[string]string

func decimal[N ~int | ~int64 | ~uint64](n N) string { return strconv.FormatUint(uint64(n), 10) }

// offer is what a guest reads before it lays out its rings.
func offer() values {
	return values{
		"multi-queue-max-queues":        decimal(maxQueues),
		"max-ring-page-order":           decimal(maxRingOrder),
		"max-ring-pages":                decimal(1 << maxRingOrder),
		"feature-max-indirect-segments": decimal(maxSegments),
		"feature-persistent":            "0",
	}
}

// describe is what a guest reads once its rings are connected.
func (e *Export) describe(a access, info int) values {
	sectors, logical := e.sectors.Load(), e.volume.SectorSize
	physical := max(e.volume.PhysicalBlock, logical)
	if sectors%uint64(physical/blk.Sector) != 0 {
		physical = logical
	}
	if a.readOnly {
		info |= infoReadOnly
	}
	v := values{
		"sectors": decimal(sectors), "sector-size": decimal(logical), "physical-sector-size": decimal(physical),
		"info": decimal(info), "feature-flush-cache": "1", "feature-barrier": "1", "feature-discard": "0",
	}
	if a.discard {
		maps.Copy(v, values{"feature-discard": "1", "discard-granularity": decimal(physical), "discard-alignment": "0"})
	}
	return v
}

// advance writes nodes and moves a back end from one state to another, in one
// step. It does nothing if xl has meanwhile changed the state or removed the disk.
func advance(store *xenstore.Client, id ID, from, to state, v values) (done bool, _ error) {
	err := store.Transact(func(tree xenstore.Tree) error {
		now, err := tree.Read(id.node("state"))
		if done = state(now) == from; !done {
			return err
		}
		for name, value := range v {
			if err := tree.Write(id.node(name), value); err != nil {
				return err
			}
		}
		return tree.Write(id.node("state"), string(to))
	})
	return done && err == nil, err
}

// standInForBlkback answers for a new disk on a host that has no blkback. xl
// runs the script, which claims the disk, only once some back end has answered.
func (b *Backend) standInForBlkback(store *xenstore.Client, id ID) {
	if script, _ := store.Read(id.node("script")); path.Base(script) != "block-flubber" {
		return
	}
	select {
	case <-b.ctx.Done():
		return
	case <-time.After(blkbackDelay):
	}
	if b.host.HasBlkback() {
		return
	}
	if _, err := advance(store, id, stateInitialising, stateInitWait, offer()); err != nil {
		b.log.Warn().Err(err).Stringer("xen_disk", id).Msg("cannot answer for a new Xen disk")
	}
}
