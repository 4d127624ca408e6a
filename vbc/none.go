package vbc

import (
	"time"

	"flubber/bdedf"
	"flubber/blk"
)

// unmetered is the policy none: only the caps hold a request back. Other
// policies embed it for the methods that they have no use for.
type unmetered struct{}

func (unmetered) changed(blk.Time, *vm)                     {}
func (unmetered) removed(blk.Time, blk.VMID)                {}
func (unmetered) queued(blk.Time, *vm)                      {}
func (unmetered) due(blk.Time, *vm) blk.Time                { return always }
func (unmetered) rank(*vm) blk.Time                         { return blk.Never }
func (unmetered) idle(blk.Time) bool                        { return false }
func (unmetered) standing(blk.Time, *vm) bdedf.Standing     { return bdedf.Level }
func (unmetered) release(blk.Time, *vm, *blk.Request)       {}
func (unmetered) correct(*vm, bool, time.Duration)          {}
func (unmetered) elsewhere(blk.Time, *vm, blk.Service)      {}
func (unmetered) tick(blk.Time, time.Duration, *Pace)       {}
func (unmetered) anticipates(v *vm) bool                    { return v.usage.loop.Closed() }
func (unmetered) borrower(blk.Time) blk.VMID                { return blk.NoVM }
func (unmetered) mayBorrow(blk.Time, *vm) bool              { return true }
func (unmetered) nextLoan() blk.Time                        { return always }
func (unmetered) settled(blk.Time, *vm, *blk.Request, bool) {}
func (unmetered) explain(blk.Time, *vm, *Report)            {}
