package nbdserver

import (
	"context"
	"maps"
	"slices"
	"strings"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
)

// maxQueries bounds the block status requests that a lane works on at once,
// and so the threads that its clients can keep in the kernel.
const maxQueries = 2

// metaContext is a metadata context that a client has selected.
type metaContext struct {
	nbd.Context
	export  *Export
	extents extent.Map
}

// contexts returns the export's metadata contexts by name.
func (e *Export) contexts() map[string]extent.Map {
	contexts := map[string]extent.Map{}
	if e.zeroes != nil {
		contexts[nbd.Allocation] = e.zeroes
	}
	if e.changes != nil {
		for since, changes := range e.changes() {
			contexts[nbd.DirtyBitmap+since] = changes
		}
	}
	return contexts
}

func (h *handshake) structuredReply(data []byte) error {
	if len(data) != 0 {
		return errMalformed
	}
	h.client.Structured = true
	return h.reply(nbd.OptStructuredReply, nbd.RepAck, nil)
}

// appendSizeAndFlags adds that reads are never fragmented, for a client to which they could be.
func (h *handshake) appendSizeAndFlags(b []byte, info nbd.Info) []byte {
	if h.client.Structured {
		info.Flags |= nbd.FlagDF
	}
	return nbd.AppendSizeAndFlags(b, info)
}

// listContexts takes no query for all contexts, and one that ends in a colon for all that begin so.
func (h *handshake) listContexts(data []byte) error {
	_, err := h.offerContexts(nbd.OptListMetaContext, data, func(queries []string, name string) bool {
		return len(queries) == 0 || slices.ContainsFunc(queries, func(query string) bool {
			return query == name || strings.HasSuffix(query, ":") && strings.HasPrefix(name, query)
		})
	})
	return err
}

func (h *handshake) setContexts(data []byte) (err error) {
	if !h.client.Structured {
		return nbd.Refuse(nbd.RepInvalid, "metadata contexts need structured replies: ask for those first")
	}
	h.client.selected, err = h.offerContexts(nbd.OptSetMetaContext, data, slices.Contains)
	return err
}

// offerContexts tells the client the contexts that match its queries, and returns them.
func (h *handshake) offerContexts(o nbd.Option, data []byte, match func(queries []string, name string) bool) (offered []metaContext, _ error) {
	q, ok := nbd.ParseContextQuery(data)
	if !ok {
		return nil, errMalformed
	}
	e, refused := h.find(h.client.who, q.Export)
	if refused != nil {
		return nil, refused
	}
	contexts := e.contexts()
	for _, name := range slices.Sorted(maps.Keys(contexts)) {
		if !match(q.Queries, name) {
			continue
		}
		c := metaContext{nbd.Context{Name: name}, e, contexts[name]}
		if o == nbd.OptSetMetaContext { // a list has no numbers
			c.ID = nbd.ContextID(len(offered))
		}
		offered = append(offered, c)
		if err := h.reply(o, nbd.RepMetaContext, append(nbd.Order.AppendUint32(nil, uint32(c.ID)), name...)); err != nil {
			return nil, err
		}
	}
	return offered, h.reply(o, nbd.RepAck, nil)
}

// checkStatus is check for a block status request. Contexts that were selected for another export do not count.
func (c *conn) checkStatus(h *nbd.Header, outside bool) nbd.Errno {
	if len(c.selected) == 0 || c.selected[0].export != c.export || h.Flags&^(nbd.CmdFUA|nbd.CmdReqOne) != 0 || h.Length == 0 || outside {
		return nbd.EINVAL
	}
	return nbd.Success
}

func (c *conn) statusMemory() blk.Bytes { return blk.Bytes(len(c.selected)) * nbd.MaxStatusSize }

// query answers a block status request off the thread, since finding holes may block.
func (c *conn) query(r *request) {
	if c.queries == nil {
		c.queries, c.endQueries = context.WithCancel(context.Background())
	}
	c.addPending(r)
	ctx, h := c.queries, r.header
	go func() {
		reply, err := c.describe(ctx, &h)
		c.export.thread.Do(func() {
			r.reply = reply
			c.complete(r, nbd.ErrnoOf(err))
		})
	}()
}

// cancelQueries fails the block status requests that wait, for their turn or for a server.
func (c *conn) cancelQueries() {
	if c.endQueries != nil {
		c.endQueries()
	}
}

// describe uses only what does not change in c.
func (c *conn) describe(ctx context.Context, h *nbd.Header) (reply []byte, _ error) {
	select {
	case c.lane.querying <- struct{}{}:
		defer func() { <-c.lane.querying }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for i, selected := range c.selected {
		list, err := selected.extents(ctx, h.Range())
		if err != nil {
			return nil, err
		}
		if h.Flags&nbd.CmdReqOne != 0 {
			list = list[:1]
		}
		reply = selected.AppendStatus(reply, h.Cookie, list, i == len(c.selected)-1)
	}
	return reply, nil
}
