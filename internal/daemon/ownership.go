package daemon

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/logging"
	"flubber/internal/serve/vhost"
	"flubber/internal/storage/health"
)

const notOwner health.Kind = "not-owner"

const (
	// A source lets go before its guest leaves, so a wait is short unless something is amiss.
	ownRetry, ownTimeout = 5 * time.Millisecond, time.Second
	surveyOwnerEvery     = time.Second
)

// ownership is this daemon's right to write to a volume that other daemons list
// too. Only a guest that runs on vhost-user confers it.
type ownership struct {
	volume *volume
	log    zerolog.Logger // limited, since a guest can stop and start at will

	mu    sync.Mutex // held over the storage's locks
	owner atomic.Pointer[control.Owner]
}

// followOwner returns nil for a volume that is this daemon's alone.
func (v *volume) followOwner(spec config.Volume) vhost.Ownership {
	if !spec.ChangesHands() {
		return nil
	}
	o := &ownership{volume: v, log: logging.Limit(v.log)}
	o.survey()
	v.loseCheckpoints("another host may have owned the volume while flubberd was not serving it")
	v.ownership.Store(o)

	ctx, cancel := context.WithCancel(v.ctx)
	ended := spawn(func() {
		for pause(ctx, surveyOwnerEvery); ctx.Err() == nil; pause(ctx, surveyOwnerEvery) {
			o.survey()
		}
	})
	v.undo.add(func() {
		cancel()
		<-ended
	})
	return o
}

// Owner does not block. o may be nil.
func (o *ownership) Owner() control.Owner {
	if o == nil || o.owner.Load() == nil {
		return ""
	}
	return *o.owner.Load()
}

// foreign reports whether another host may be writing. o may be nil.
func (o *ownership) foreign() bool { return o != nil && o.Owner() != control.OwnerHere }

func (o *ownership) survey() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.foreign() {
		o.lookElsewhere()
	}
}

func (o *ownership) lookElsewhere() {
	owner := control.OwnerUnknown
	if owned, known := o.volume.store.OwnedElsewhere(); owned {
		owner = control.OwnerElsewhere
	} else if known {
		owner = control.OwnerNobody
	}
	o.owner.Store(&owner)
}

func (o *ownership) Contested() bool {
	contested, _ := o.volume.store.OwnedElsewhere()
	return contested
}

func (o *ownership) Own(ctx context.Context, newcomer bool) error {
	v := o.volume
	defer v.health.Clear(notOwner)
	for began := time.Now(); !o.try(); {
		wait := ownRetry
		if time.Since(began) > ownTimeout {
			wait *= 20
			v.health.Failf(notOwner, "a guest runs here, and its requests wait because another flubberd owns the volume: "+
				"stop one of the two guests, or see that daemon's status")
		}
		if pause(ctx, wait); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	if newcomer {
		v.store.Forgive()
	}
	o.log.Info().Msg("owns the volume")
	return nil
}

func (o *ownership) try() (owned bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if owned = o.volume.store.Own(); owned {
		o.volume.loseCheckpoints(changedHands)
		o.owner.Store(new(control.OwnerHere))
	}
	return owned
}

const changedHands = "the guest stopped or left, and another host may have written to the volume"

func (o *ownership) Disown() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.lookElsewhere()
	o.volume.loseCheckpoints(changedHands)
	o.volume.store.Disown()
	o.log.Info().Msg("gave up the volume")
}

// checkOwned fails if another host may be writing to one of a VM's volumes.
func (d *Daemon) checkOwned(vm string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, v := range d.volumes {
		if v.spec.Owner() == vm && v.ownership.Load().foreign() {
			return control.Errorf(http.StatusConflict,
				"volume %s has migration = true and its guest is not running here, so another host may write to it: use the host that runs the guest", v.name)
		}
	}
	return nil
}
