package scenario

import (
	"slices"
	"strings"

	"flubber/internal/daemon/config"
	"flubber/vbc"
	"flubber/vlc"
)

// Policy is a choice for both levels.
type Policy struct {
	VBC vbc.Kind `json:"vbc"`
	VLC vlc.Kind `json:"vlc"`
}

func (p Policy) String() string { return string(p.VBC) + "+" + string(p.VLC) }

// ParsePolicy reads "mclock+edf", or "mclock" for the default at level two.
func ParsePolicy(text string) (p Policy, err error) {
	one, two, both := strings.Cut(text, "+")
	p.VLC = vlc.BDEDF
	p.VBC, err = config.OneOf(config.Policies()...)(one)
	if err == nil && both {
		p.VLC, err = config.OneOf(vlc.BDEDF, vlc.BDEDFPaper, vlc.EDF, vlc.FIFO)(two)
	}
	return p, err
}

// Policies returns those worth comparing, the scenario's own first.
func (s *Scenario) Policies() []Policy {
	own := Policy{s.scheduler.VBC, s.scheduler.VLC}
	others := []Policy{
		{vbc.Credit, vlc.BDEDF},
		{vbc.CreditPaper, vlc.BDEDFPaper},
		{vbc.CreditPaper, vlc.EDF},
		{vbc.MClock, vlc.BDEDF},
		{vbc.MaxMin, vlc.BDEDF},
		{vbc.None, vlc.FIFO},
	}
	return append([]Policy{own}, slices.DeleteFunc(others, func(p Policy) bool { return p == own })...)
}
