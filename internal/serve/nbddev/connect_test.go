package nbddev

import "testing"

// What needs the kernel's driver is tested under Xen, in test/xen.

func TestLabelKeepsItsForm(t *testing.T) {
	const label = "flubber1 ro backend/vbd/3/51712 /srv/my run/nbd/db.sock"
	want := Claim{Owner: "backend/vbd/3/51712", Socket: "/srv/my run/nbd/db.sock", ReadOnly: true}
	if got, ours := parseLabel(label); !ours || got != want || want.label() != label {
		t.Errorf("read %+v, %t; wrote %q", got, ours, want.label())
	}
	for _, foreign := range []string{"", "rbd:pool/image", "one two three four"} {
		if _, ours := parseLabel(foreign); ours {
			t.Errorf("took the label %q for ours", foreign)
		}
	}
}

func TestAdmit(t *testing.T) {
	held := map[index]Claim{4: {Owner: "writer", Socket: "db"}, 5: {Owner: "reader", Socket: "iso", ReadOnly: true}}
	for name, c := range map[string]struct {
		claim          Claim
		found, refused bool
	}{
		"the same claim again":      {claim: held[4], found: true},
		"an owner's second volume":  {claim: Claim{Owner: "writer", Socket: "web"}, refused: true},
		"a volume that is not held": {claim: Claim{Owner: "new", Socket: "web"}},
	} {
		i, found, err := admit(c.claim, held)
		if found != c.found || (err != nil) != c.refused || found && i != 4 {
			t.Errorf("%s: got device %d, found %t, error %v", name, i, found, err)
		}
	}
}
