package nbdclient

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/rs/zerolog"
	"pgregory.net/rapid"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/health"
	"flubber/internal/testkit/nbdtest"
)

func writeDigest(offset int, data []byte) *digest {
	return digestOf(&call{Header: nbd.Header{Command: nbd.CmdWrite, Offset: uint64(offset), Length: uint32(len(data))}, data: data})
}

func problemsOf(report *health.Report) (kinds []health.Kind) {
	for _, p := range report.Problems() {
		kinds = append(kinds, p.Kind)
	}
	return kinds
}

func TestLedgerIsReadWhereverAKillCutsIt(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ledger")
	l := openLedger(path, nil)
	l.connected(serverSocket{7, [2]uint32{8, 9}})
	l.sync()
	begun, _ := os.ReadFile(path)
	for i, state := range []writeState{owed, 0, doubtful, flying} {
		d := writeDigest(i*700, nbdtest.Noise(1, 1500))
		l.mark(d, flying, 0)
		l.mark(d, state, flying)
	}
	l.setUntold(true)
	l.sync()
	whole, _ := os.ReadFile(path)
	for n := len(begun); n < len(whole); n++ {
		if err := new(ledger).decode(whole[:n]); err != nil {
			t.Fatalf("cut at %d of %d bytes: %v", n, len(whole), err)
		}
	}
	next := openLedger(path, nil)
	if l.prune(); len(next.writes) != 3 || !bytes.Equal(next.appendAll(nil), l.appendAll(nil)) {
		t.Errorf("read %+v, and wrote %+v", next, l)
	}

	nbdtest.Must(t, os.WriteFile(path, bytes.Replace(whole, []byte(bootID()), []byte("another boot\n"), 1), 0o600))
	if stale := openLedger(path, nil); len(stale.writes) > 0 || stale.untold {
		t.Error("a ledger from before the host started is believed")
	}
}

func TestLedgerStaysSmallAndGoesWhenNothingIsOwed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ledger")
	l := openLedger(path, nil)
	for range 10_000 {
		d := writeDigest(0, make([]byte, 16<<10))
		l.mark(d, owed, 0)
		l.sync()
		l.mark(d, 0, owed)
	}
	if info, err := os.Stat(path); err != nil || info.Size() > 2*ledgerSlack || len(l.writes) > 2000 {
		t.Errorf("the ledger has %d writes, and its file is %+v, %v", len(l.writes), info, err)
	}
	l.close(false)
	if left, _ := os.ReadDir(filepath.Dir(path)); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}

func TestLedgerThatCannotBeUsedIsReported(t *testing.T) {
	damaged := filepath.Join(t.TempDir(), "ledger")
	nbdtest.Must(t, os.WriteFile(damaged, []byte("rubbish"), 0o600))
	for _, path := range []string{damaged, filepath.Join(damaged, "in a file")} {
		report := health.New(zerolog.Nop())
		l := openLedger(path, report)
		l.mark(writeDigest(0, make([]byte, 512)), flying, 0)
		l.sync()
		if l.close(false); !slices.Equal(problemsOf(report), []health.Kind{noLedger}) {
			t.Errorf("%s: the problems are %v", path, report.Problems())
		}
	}
}

func FuzzLedger(f *testing.F) {
	l := openLedger("", nil)
	l.mark(writeDigest(100, make([]byte, 1000)), owed, 0)
	f.Add(l.appendAll(nil)[len(ledgerMagic+bootID()):])
	f.Fuzz(func(t *testing.T, records []byte) {
		var l ledger
		_ = l.decode(append([]byte(ledgerMagic+bootID()), records...))
		for _, d := range l.writes {
			if len(d.sums) != d.sectors() {
				t.Fatalf("%+v has the wrong number of sums", d)
			}
		}
	})
}

// An audit must pass whatever the unanswered writes did, and fail if a cache lost the answered ones.
func TestAuditTellsLostWritesFromLaterOnes(t *testing.T) {
	const size = 16 * 512
	missing := func(writes []digest, image []byte) (sectors int) {
		for _, p := range piecesOf(writes, sector, 4*sector) {
			sectors += p.missing(image[p.from:p.to])
		}
		return sectors
	}
	rapid.Check(t, func(t *rapid.T) {
		grain := rapid.SampledFrom([]int{16, 512}).Draw(t, "grain")
		before := nbdtest.Noise(0, size)
		image, trimmed := bytes.Clone(before), false
		var writes []digest
		for i := range rapid.IntRange(1, 12).Draw(t, "writes") {
			from := rapid.IntRange(0, size/grain-1).Draw(t, "from") * grain
			length := rapid.IntRange(1, (size-from)/grain).Draw(t, "length") * grain
			data := nbdtest.Noise(byte(i+1), blk.Bytes(length))
			d := writeDigest(from, data)
			d.state = owed
			if i > 0 {
				d.command = rapid.SampledFrom([]nbd.Command{nbd.CmdWrite, nbd.CmdWriteZeroes, nbd.CmdTrim}).Draw(t, "command")
				d.state = rapid.SampledFrom([]writeState{owed, owed, doubtful}).Draw(t, "state")
			}
			if trimmed = trimmed || d.command == nbd.CmdTrim; d.command == nbd.CmdWriteZeroes {
				clear(data)
			}
			if writes = append(writes, *d); d.state == owed || rapid.Bool().Draw(t, "landed") {
				copy(image[from:], data)
			}
		}
		if n := missing(writes, image); n > 0 {
			t.Fatalf("%d sectors of an intact image are said to be missing", n)
		}
		if !trimmed && missing(writes, before) == 0 {
			t.Fatal("the loss of every write went unnoticed")
		}
	})
}
