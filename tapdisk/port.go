package tapdisk

import "flubber/blk"

type port struct {
	*Loop
	vm      blk.VMID
	volume  *blk.Volume
	account *Account
}

// Port returns the way into a volume for a VM that the scheduler knows.
// account may be nil for a VM that has no other disk. Any goroutine may call it.
func (l *Loop) Port(vm blk.VMID, volume *blk.Volume, account *Account) blk.Port {
	return &port{Loop: l, vm: vm, volume: volume, account: account}
}

func (p *port) Submit(r *blk.Request) {
	if p.account != nil {
		p.scheduler.Join(p.vm, p.account)
	}
	p.parking.Submit(p.now, p.vm, p.volume, r)
}

func (p *port) Cancel(match func(*blk.Request) bool) { p.parking.cancel(p.now, p.vm, match) }

func (p *port) Drain() (done func()) {
	p.scheduler.vbc.Drain(p.now, p.vm, true)
	return func() { p.scheduler.vbc.Drain(p.now, p.vm, false) }
}
