package tapdisk

import (
	"sync/atomic"

	"flubber/blk"
	"flubber/vbc"
)

// Account adds up a VM's service on all the disks of a host, so that one SLO
// covers them. Its zero value is ready; give the same one to all of the VM's ports.
type Account struct {
	disks  atomic.Int32
	served [directions]struct{ requests, reserved, bytes atomic.Int64 }
}

// directions are blk.Read and blk.Write, which stands for all but reads.
const directions = blk.Write + 1

// member is a VM's part in its Account, on one disk.
type member struct {
	account *Account
	seen    [directions]blk.Service // what this disk knows of
	untold  blk.Service             // of that, what was served elsewhere since its last command here
}

// Join counts a VM's service here in an account, and the account's against the VM's SLO.
func (s *Scheduler) Join(vm blk.VMID, account *Account) {
	if m := &s.vms[vm].member; m.account != account {
		m.join(account)
	}
}

// join moves to another account, or with nil to none.
func (m *member) join(account *Account) {
	if m.account != nil {
		m.account.disks.Add(-1)
	}
	if *m = (member{account: account}); account != nil {
		account.disks.Add(1)
		m.seen = [directions]blk.Service{account.total(blk.Read), account.total(blk.Write)}
	}
}

func (a *Account) total(op blk.Op) blk.Service {
	n := &a.served[op]
	return blk.Service{Requests: n.requests.Load(), Reserved: n.reserved.Load(), Bytes: blk.Bytes(n.bytes.Load())}
}

func (m *member) shared() bool { return m.account != nil && m.account.disks.Load() > 1 }

// countElsewhere tells level one what a VM's other disks have served since the last call: δ and ρ.
func (s *Scheduler) countElsewhere(now blk.Time, vm blk.VMID) {
	m := &s.vms[vm].member
	for op := range directions {
		total := m.account.total(op)
		if news := total.Minus(m.seen[op]); news != (blk.Service{}) {
			m.seen[op], m.untold = total, m.untold.Plus(news)
			s.vbc.Elsewhere(now, vm, news)
			s.vbc.ElsewhereOf(now, vm, op, news)
		}
	}
}

func (m *member) served(r *blk.Request) {
	op, work := min(r.Op, blk.Write), blk.Service{Requests: 1, Bytes: vbc.CappedBytes(&r.IO)}
	if r.Reserved {
		work.Reserved = 1
	}
	m.seen[op] = m.seen[op].Plus(work)
	n := &m.account.served[op]
	n.requests.Add(work.Requests)
	n.reserved.Add(work.Reserved)
	n.bytes.Add(int64(work.Bytes))
}
