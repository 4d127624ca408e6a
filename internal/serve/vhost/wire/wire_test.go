package wire

import "testing"

func TestPayloadsHaveTheSizesThatQEMUSends(t *testing.T) {
	for name, c := range map[string]struct {
		payload []byte
		size    int
	}{
		"header":        {new(Message).Bytes(), headerSize},
		"vring state":   {Encode(VringState{}), 8},
		"vring address": {Encode(VringAddr{}), 40},
		"region":        {Encode(Region{}), 32},
		"single region": {Encode(SingleRegion{}), 40},
		"memory table":  {Encode(MemTable{}), 8},
		"config range":  {Encode(ConfigRange{}), 12},
		"in-flight":     {Encode(Inflight{}), 24},
		"block config":  {Encode(BlockConfig{}), 60},
	} {
		if len(c.payload) != c.size {
			t.Errorf("%s has %d bytes, want %d", name, len(c.payload), c.size)
		}
	}
}

// The available ring need only start at an even address, so its fields can lie
// in either half of the words that are loaded to read them.
func TestEventFiresWhenTheIndexPassesIt(t *testing.T) {
	for _, skew := range []int{0, 2} {
		half := Half(make([]byte, 64)[skew:][:AvailableSize(8)])
		for _, before := range []uint16{0, 7, 65533} {
			half.Publish(before)
			for offset := -3; offset < 8; offset++ {
				half.SetEvent(before + uint16(offset))
				for added := range 6 {
					want := offset >= 0 && offset < added
					if half.Wants(FeatureEventIndex, before, before+uint16(added)) != want || half.Index() != before {
						t.Errorf("skew %d, index %d, event at %+d, %d added: want %v", skew, before, offset, added, want)
					}
				}
			}
		}
	}
}
