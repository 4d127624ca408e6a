package nbdserver

import (
	"bufio"
	"context"
	"maps"
	"slices"
	"testing"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
	"flubber/internal/testkit/nbdtest"
)

// stripes is a map whose every other stripe of a width is Set.
func stripes(width blk.Bytes) extent.Map {
	return func(_ context.Context, r extent.Range) (list extent.List, _ error) {
		for piece := range r.Pieces(width) {
			list = list.With(piece, piece.Start/width%2 == 1)
		}
		return list, nil
	}
}

const sinceMonday = nbd.DirtyBitmap + "monday"

func hostWithContexts(t *testing.T, zeroes extent.Map) *host {
	h := newHost(t, blk.MiB)
	h.add(Volume{Name: "b", Size: blk.MiB, Zeroes: zeroes, Changes: func() map[string]extent.Map {
		return map[string]extent.Map{"monday": stripes(8 * blk.KiB)}
	}})
	return h
}

func (p *peer) ask(h nbd.Header) nbd.Answer {
	p.t.Helper()
	p.post(h, nil)
	answer, err := p.NewReplies(bufio.NewReader(p.Wire), func(uint64) (*nbd.Header, []byte) { return &h, make([]byte, h.Length) }).Next()
	nbdtest.Must(p.t, err)
	return answer
}

func TestContextsAreListedByNamespace(t *testing.T) {
	h := hostWithContexts(t, stripes(4*blk.KiB))
	for query, want := range map[string][]string{
		"": {nbd.Allocation, sinceMonday}, "base:": {nbd.Allocation}, "qemu:": {sinceMonday}, nbd.DirtyBitmap: {sinceMonday}, "base:alloc": nil,
	} {
		p := greetPeer(t, h.backSocket)
		nbdtest.Must(t, p.Ask(nbd.OptListMetaContext, nbd.ContextQuery{Export: "b", Queries: slices.DeleteFunc([]string{query}, func(q string) bool { return q == "" })}.Encode()))
		var got []string
		for _, c := range p.Contexts {
			got = append(got, c.Name)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%q lists %q, want %q", query, got, want)
		}
	}
}

func TestBlockStatusAnswersEverySelectedContext(t *testing.T) {
	p := greetPeer(t, hostWithContexts(t, stripes(4*blk.KiB)).backSocket)
	nbdtest.Must(t, p.AskContexts("b", nbd.Allocation, sinceMonday, "other:thing"))
	nbdtest.Must(t, p.Choose("b"))

	h := span(nbd.CmdBlockStatus, 5*blk.KiB, 20*blk.KiB)
	zeroes, _ := stripes(4*blk.KiB)(t.Context(), h.Range())
	changes, _ := stripes(8*blk.KiB)(t.Context(), h.Range())
	if got := p.ask(h).Status; !maps.EqualFunc(got, map[string]extent.List{nbd.Allocation: zeroes, sinceMonday: changes}, slices.Equal) {
		t.Errorf("the status is %v", got)
	}
	h.Flags = nbd.CmdReqOne
	if got := p.ask(h).Status; !maps.EqualFunc(got, map[string]extent.List{nbd.Allocation: zeroes[:1], sinceMonday: changes[:1]}, slices.Equal) {
		t.Errorf("the status of one extent is %v", got)
	}
	for _, bad := range []nbd.Header{span(nbd.CmdBlockStatus, 0, 0), span(nbd.CmdBlockStatus, blk.MiB, 1), span(nbd.CmdRead, blk.MiB, 1)} {
		if got := p.ask(bad).Errno; got != nbd.EINVAL {
			t.Errorf("%+v gives error %d", bad, got)
		}
	}
	if got := p.ask(nbd.Header{Command: nbd.CmdRead, Flags: nbd.CmdDF, Length: 300 << 10}).Errno; got != nbd.Success {
		t.Errorf("a structured read gives error %d", got)
	}
}

func TestContextsOfAnotherExportDoNotCount(t *testing.T) {
	p := greetPeer(t, hostWithContexts(t, stripes(4*blk.KiB)).backSocket)
	nbdtest.Must(t, p.AskContexts("b", nbd.Allocation))
	nbdtest.Must(t, p.Choose("a"))
	if got := p.ask(span(nbd.CmdBlockStatus, 0, 512)).Errno; got != nbd.EINVAL {
		t.Errorf("the status has error %d", got)
	}
}

func TestAStatusThatHangsHoldsUpNothingAndEndsWithItsClient(t *testing.T) {
	began, ended := make(chan struct{}), make(chan struct{})
	p := greetPeer(t, hostWithContexts(t, func(ctx context.Context, _ extent.Range) (extent.List, error) {
		close(began)
		defer close(ended)
		<-ctx.Done()
		return nil, ctx.Err()
	}).backSocket)
	nbdtest.Must(t, p.AskContexts("b", nbd.Allocation))
	nbdtest.Must(t, p.Choose("b"))
	p.post(span(nbd.CmdBlockStatus, 0, 512), nil)
	<-began
	if got := p.ask(span(nbd.CmdRead, 0, 512)); got.Errno != nbd.Success || got.Cookie != 2 {
		t.Errorf("a read behind it gives %+v", got)
	}
	p.close()
	<-ended
}
