package blkif

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"runtime"
	"strconv"

	"flubber/internal/serve/blkif/xendev"
	"flubber/internal/serve/blkif/xenstore"
)

// transport is where a guest says that its rings are.
type transport struct {
	layout layout
	queues []queue
}

type queue struct {
	refs []xendev.Ref // as many in each queue
	port xendev.Port
}

func (t transport) ringSize() int { return t.layout.ringSize(len(t.queues[0].refs)) }

type digest = [sha256.Size]byte

// digest is part of the ledger's format.
func (t transport) digest() digest {
	words := le.AppendUint32(nil, uint32(t.layout))
	for _, q := range t.queues {
		words = le.AppendUint32(words, uint32(q.port))
		for _, ref := range q.refs {
			words = le.AppendUint32(words, uint32(ref))
		}
	}
	return sha256.Sum256(words)
}

// fatalError ends a disk, where any other error is tried again.
type fatalError struct{ error }

// nodes reads one directory, and keeps the first error.
type nodes struct {
	tree xenstore.Tree
	dir  string
	err  error
}

func (n *nodes) text(name string) (value string) {
	if n.err == nil {
		value, n.err = n.tree.Read(n.dir + "/" + name)
	}
	return value
}

// refuse blames the guest, unless it was the store that failed.
func (n *nodes) refuse(name, value, wanted string) {
	if n.err == nil {
		n.err = fatalError{fmt.Errorf("the guest's %s is %.32q, and must be %s", name, value, wanted)}
	}
}

// number returns least if it fails.
func (n *nodes) number(name, value string, least, most uint32) uint32 {
	number, err := strconv.ParseUint(value, 10, 32)
	if err != nil || uint32(number) < least || uint32(number) > most {
		n.refuse(name, value, fmt.Sprintf("a number from %d to %d", least, most))
		return least
	}
	return uint32(number)
}

func (n *nodes) required(name string) uint32 { return n.number(name, n.text(name), 0, math.MaxUint32) }

// readTransport reads each of the front end's nodes once, and trusts none.
func readTransport(tree xenstore.Tree, frontEnd string) (transport, error) {
	n := &nodes{tree: tree, dir: frontEnd}
	t := transport{layout: n.layout(), queues: make([]queue, 1)}
	const queues = "multi-queue-num-queues"
	if value := n.text(queues); value != "" {
		t.queues = make([]queue, n.number(queues, value, 1, maxQueues))
	}
	pages := n.ringPages()
	for i := range t.queues {
		prefix := ""
		if len(t.queues) > 1 {
			prefix = fmt.Sprintf("queue-%d/", i)
		}
		t.queues[i] = queue{refs: n.ringRefs(prefix+"ring-ref", pages), port: xendev.Port(n.required(prefix + "event-channel"))}
	}
	if _, refused := errors.AsType[xenstore.Refusal](n.err); refused {
		return t, fatalError{n.err} // the guest owns its nodes' permissions too
	}
	return t, n.err
}

func (n *nodes) layout() layout {
	switch protocol := n.text("protocol"); {
	// Only old 32-bit drivers leave it out, so blkback assumes the same.
	case protocol == "x86_32-abi", protocol == "" && runtime.GOARCH == "amd64":
		return layout32
	case protocol != "x86_64-abi" && protocol != "arm-abi" && protocol != "":
		n.refuse("protocol", protocol, "x86_64-abi, x86_32-abi or arm-abi")
	}
	return layout64
}

// ringPages knows both of the schemes for rings of several pages.
func (n *nodes) ringPages() int {
	const order, count = "ring-page-order", "num-ring-pages"
	if value := n.text(order); value != "" {
		return 1 << n.number(order, value, 0, maxRingOrder)
	}
	value := n.text(count)
	if value == "" {
		return 1
	}
	pages := n.number(count, value, 1, 1<<maxRingOrder)
	if bits.OnesCount32(pages) != 1 {
		n.refuse(count, value, "a power of two")
	}
	return int(pages)
}

// ringRefs takes a single page under either name, as drivers differ.
func (n *nodes) ringRefs(name string, pages int) (refs []xendev.Ref) {
	if pages == 1 {
		if value := n.text(name); value != "" {
			return []xendev.Ref{xendev.Ref(n.number(name, value, 0, math.MaxUint32))}
		}
	}
	for i := range pages {
		refs = append(refs, xendev.Ref(n.required(name+strconv.Itoa(i))))
	}
	return refs
}
