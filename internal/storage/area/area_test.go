package area

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/feedback"
	"flubber/internal/testkit/nbdtest"
)

const roundLength = 500 * time.Millisecond

var check = nbdtest.Must

// host is known to the others by its weight. Each has a clock of its own.
type host struct {
	*Area
	weight float64
	clock  time.Time
	heard  []float64
}

func join(t *testing.T, path string, weight float64) *host {
	t.Helper()
	a, err := Open(t.Context(), path)
	check(t, err)
	t.Cleanup(a.Close)
	return &host{Area: a, weight: weight, clock: time.Unix(int64(weight*1e6), 0)}
}

// exchange runs a round, and meanwhile between its read and its write.
func (h *host) exchange(meanwhile func()) error {
	h.clock = h.clock.Add(roundLength)
	return h.Exchange(h.clock, func(others []feedback.Figures) (feedback.Figures, error) {
		h.heard = nil
		for _, other := range others {
			h.heard = append(h.heard, other.Weight)
		}
		slices.Sort(h.heard)
		meanwhile()
		return feedback.Figures{Weight: h.weight}, nil
	})
}

// run has all hosts read before any writes, which is the worst that they can do to each other.
func run(t *testing.T, length time.Duration, hosts ...*host) {
	t.Helper()
	var round func(hosts []*host)
	round = func(hosts []*host) {
		if len(hosts) > 0 {
			check(t, hosts[0].exchange(func() { round(hosts[1:]) }))
		}
	}
	for range length / roundLength {
		round(hosts)
	}
}

func expectHeard(t *testing.T, h *host, want ...float64) {
	t.Helper()
	if !slices.Equal(h.heard, want) {
		t.Errorf("host %g hears %g, want %g", h.weight, h.heard, want)
	}
}

func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

// image makes a file that is blank but for data at an offset.
func image(t *testing.T, size, at blk.Bytes, data []byte) string {
	t.Helper()
	path, content := filepath.Join(t.TempDir(), "area"), make([]byte, size)
	copy(content[at:], data)
	check(t, os.WriteFile(path, content, 0o600))
	return path
}

func contentOf(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	check(t, err)
	return content
}

func encoded(r record) []byte {
	block := make([]byte, blockSize)
	r.encode(block)
	return block
}

func TestHostsThatStartTogetherFindABlockEach(t *testing.T) {
	for name, path := range map[string]string{
		"file": image(t, leastSize, 0, nil),
		"NBD":  nbdtest.UnixURI(nbdtest.StartNbdkit(t, leastSize).Socket),
	} {
		t.Run(name, func(t *testing.T) {
			hosts := []*host{join(t, path, 1), join(t, path, 2), join(t, path, 3), join(t, path, 4)}
			run(t, silence+6*roundLength, hosts...)
			expectHeard(t, hosts[0], 2, 3, 4)
			expectHeard(t, hosts[2], 1, 2, 4)
		})
	}
}

func TestAHostThatFallsSilentIsForgottenAndItsBlockReused(t *testing.T) {
	path := image(t, leastSize, 0, nil)
	one, two := join(t, path, 1), join(t, path, 2)
	run(t, 2*silence, one, two)
	run(t, silence+roundLength, one)
	expectHeard(t, one)

	three := join(t, path, 3)
	run(t, 2*roundLength, one, three)
	expectHeard(t, three, 1)
	run(t, 2*silence, one, three)
	expectHeard(t, one, 3)
	if !isZero(contentOf(t, path)[2*blockSize:]) {
		t.Error("two hosts take more than two blocks")
	}

	run(t, 3*roundLength, one, two, three)
	expectHeard(t, one, 2, 3)
}

func TestWhatIsNoAreaIsRefusedAndLeftAlone(t *testing.T) {
	later, trailed := encoded(record{}), encoded(record{})
	later[len(magic)]++
	trailed[blockSize-1]++
	for name, c := range map[string]struct {
		size, at blk.Bytes
		data     []byte
		want     string
	}{
		"a boot sector":         {at: 510, data: []byte{0x55, 0xaa}, want: "holds other data"},
		"data in the last byte": {size: 4 * blk.MiB, at: 4*blk.MiB - 1, data: []byte{1}, want: "holds other data"},
		"data behind a record":  {data: trailed, want: "holds other data"},
		"a later version":       {at: blockSize, data: later, want: "version 2, and this flubberd knows version 1"},
		"a guest's new disk":    {size: mostSize + blockSize, want: "1 to 16 MiB"},
		"too little":            {size: blockSize, want: "1 to 16 MiB"},
	} {
		t.Run(name, func(t *testing.T) {
			path := image(t, cmp.Or(c.size, leastSize), c.at, c.data)
			before := contentOf(t, path)
			_, err := Open(t.Context(), path)
			if expectError(t, err, c.want); !bytes.Equal(contentOf(t, path), before) {
				t.Error("it was changed")
			}
		})
	}
	_, err := Open(t.Context(), filepath.Join(t.TempDir(), "missing"))
	expectError(t, err, "truncate -s 1M")
	_, err = Open(t.Context(), t.TempDir())
	expectError(t, err, "neither a regular file")
	_, err = Open(t.Context(), nbdtest.UnixURI(nbdtest.StartNbdkit(t, leastSize, "--readonly").Socket))
	expectError(t, err, "must take writes")
}

func TestAnAreaThatIsPutToAnotherUseIsNotWrittenAgain(t *testing.T) {
	for want, content := range map[string][]byte{
		"holds other data": nbdtest.Noise(1, leastSize),
		"erased":           append(make([]byte, leastSize/2), nbdtest.Noise(1, leastSize/2)...),
		"shrunk":           {},
	} {
		t.Run(want, func(t *testing.T) {
			path := image(t, leastSize, 0, nil)
			h := join(t, path, 1)
			run(t, 2*silence, h)
			check(t, os.WriteFile(path, content, 0o600))
			if expectError(t, h.exchange(func() {}), want); !bytes.Equal(contentOf(t, path), content) {
				t.Error("it was changed")
			}
		})
	}
}

func TestAServerThatComesBackIsNotTrustedToHaveTheSameImage(t *testing.T) {
	server := nbdtest.StartNbdkit(t, leastSize)
	h := join(t, nbdtest.UnixURI(server.Socket), 1)
	run(t, 2*silence, h)
	expectError(t, h.exchange(server.Restart), "lost the NBD server")
}

func TestDamagedAndImpossibleRecordsDoNotCount(t *testing.T) {
	flipped := encoded(record{Figures: feedback.Figures{Weight: 1}})
	flipped[20]++
	for _, block := range [][]byte{
		flipped,
		encoded(record{Figures: feedback.Figures{Weight: -1}}),
		encoded(record{Figures: feedback.Figures{Rate: math.NaN()}}),
		encoded(record{Figures: feedback.Figures{Rate: math.Inf(1)}}),
	} {
		if _, state, err := decode(block); state != damaged || err != nil {
			t.Errorf("% x is in condition %d, with error %v", block[:64], state, err)
		}
	}
}

// Hosts are upgraded one at a time, so these bytes must keep their meaning.
func TestVersionOne(t *testing.T) {
	const fields = "666c75626265722061726561" + "01000000" + "0700000000000000" + "0900000000000000" +
		"0000000000000840" + "0000000000408f40" + "01" + "8789a096"
	want := record{Host: 7, Sequence: 9, Figures: feedback.Figures{Weight: 3, Rate: 1000, Full: true}}
	block := make([]byte, blockSize)
	_, err := hex.Decode(block, []byte(fields))
	check(t, err)
	if got, _, err := decode(block); got != want || !bytes.Equal(encoded(want), block) {
		t.Errorf("read %+v with error %v, and wrote %x", got, err, encoded(want)[:64])
	}
}
