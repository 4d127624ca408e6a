// Package adopt moves the disks of a libvirt domain to Flubber, and back.
//
// A plan is made without changing anything. Applying it runs steps that can each
// be taken back, so that a failure leaves all as it was.
package adopt

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/libvirt"
)

// Host is the two daemons between which disks move.
type Host struct {
	Flubber *control.Client
	RunDir  string // Flubber's, absolute
	Libvirt libvirt.Client
}

// Plan says what adopting a domain, or giving it back, will do.
type Plan struct {
	Domain   string   `json:"domain"`
	VM       string   `json:"vm"`
	Volumes  []string `json:"volumes"`
	SavedXML string   `json:"saved_xml"`
	Changes  []string `json:"changes"`
	GivenUp  []string `json:"given_up"`
	Warnings []string `json:"warnings"`

	host   Host
	status control.Status
	before *libvirt.Domain
	saved  *libvirt.Domain // from before it was adopted; nil if it never was
	steps  []step
}

// step is one change. revert must also cope with an apply that failed or was cut short.
type step struct{ apply, revert func(context.Context) error }

func (h Host) newPlan(ctx context.Context, domain string) (p *Plan, err error) {
	p = &Plan{host: h, Volumes: []string{}, GivenUp: []string{}, Warnings: []string{}}
	if p.status, err = h.Flubber.Status(ctx); err != nil {
		return nil, err
	} else if p.status.StateDir == "" {
		return nil, errors.New("the running flubberd is older than this flubberctl: restart it")
	}
	if err := h.Libvirt.CheckLocal(ctx); err != nil {
		return nil, err
	}
	if p.before, err = h.Libvirt.Definition(ctx, domain); err != nil {
		return nil, err
	}
	p.Domain, p.VM = p.before.Name(), vmName(p.before)
	p.SavedXML = filepath.Join(p.status.StateDir, "adopted", p.before.UUID()+".xml")
	if p.saved, err = readSaved(p.SavedXML); err != nil {
		return nil, err
	} else if p.saved != nil {
		p.VM = vmName(p.saved) // the domain may have been renamed since
	}
	return p, h.Libvirt.CheckOff(ctx, p.before)
}

var notInName = regexp.MustCompile(`^\W|[^\w.-]+`)

// vmName is the domain's name if that makes a name and a socket's path, and otherwise like it.
func vmName(d *libvirt.Domain) string {
	const longest = 48
	name := notInName.ReplaceAllString(d.Name(), "_")
	if name == d.Name() && len(name) <= longest {
		return name
	}
	return fmt.Sprintf("%.*s-%.8s", longest-9, name, d.UUID())
}

func (p *Plan) volumeName(k libvirt.Disk) string { return p.VM + "-" + k.Target() }

func (p *Plan) findVolume(name string) (_ control.Volume, found bool) {
	if i := slices.IndexFunc(p.status.Volumes, func(v control.Volume) bool { return v.Name == name }); i >= 0 {
		return p.status.Volumes[i], true
	}
	return control.Volume{}, false
}

func (p *Plan) socket(volume string) string {
	return config.Volume{Name: volume}.VhostSocket(p.host.RunDir)
}

func (p *Plan) change(format string, args ...any) {
	p.Changes = append(p.Changes, fmt.Sprintf(format, args...))
}

// Apply carries the plan out. If a step fails or ctx ends, it takes back those before.
func (p *Plan) Apply(ctx context.Context) error {
	if err := p.checkUnchanged(ctx); err != nil {
		return fmt.Errorf("%w\nNothing was changed", err)
	}
	// A step that was cut short could still take effect after it had been reverted.
	steady := context.WithoutCancel(ctx)
	for i, s := range p.steps {
		if err := ctx.Err(); err != nil {
			return p.revert(steady, i, errors.New("interrupted"))
		}
		if err := s.apply(steady); err != nil {
			return p.revert(steady, i+1, err)
		}
	}
	return nil
}

func (p *Plan) revert(ctx context.Context, steps int, cause error) error {
	for _, s := range slices.Backward(p.steps[:steps]) {
		if err := s.revert(ctx); err != nil {
			return fmt.Errorf("%w\nTaking the changes back failed too: %w\nThe images are whole. Run \"flubberctl adopt --undo %s\" when that is fixed", cause, err, p.Domain)
		}
	}
	return fmt.Errorf("%w\nNothing was changed", cause)
}

// checkUnchanged catches what happened to the domain while the operator read the plan.
func (p *Plan) checkUnchanged(ctx context.Context) error {
	now, err := p.host.Libvirt.Definition(ctx, p.before.UUID())
	if err != nil {
		return err
	} else if now.String() != p.before.String() {
		return fmt.Errorf("%s has been edited meanwhile: run the command again", p.Domain)
	}
	return p.host.Libvirt.CheckOff(ctx, now)
}

func (p *Plan) define(next *libvirt.Domain) step {
	client := p.host.Libvirt
	return step{
		func(ctx context.Context) error { return client.Define(ctx, next) },
		func(ctx context.Context) error {
			if now, err := client.Definition(ctx, p.before.UUID()); err != nil || now.String() == p.before.String() {
				return err
			}
			return client.Define(ctx, p.before)
		},
	}
}

func (p *Plan) addVolume(v config.Volume) step {
	client := p.host.Flubber
	exists := func(ctx context.Context) bool {
		found, err := client.Volume(ctx, v.Name)
		return err == nil && found.Path == v.Path
	}
	return step{
		func(ctx context.Context) error {
			if exists(ctx) {
				return nil
			}
			_, err := client.AddVolume(ctx, control.NewVolume(v))
			return err
		},
		func(ctx context.Context) error {
			_, err := client.RemoveVolume(ctx, v.Name, false)
			if refusal, ok := errors.AsType[*control.Error](err); ok && refusal.Code == http.StatusNotFound {
				return nil
			}
			return err
		},
	}
}

func (s step) reversed() step { return step{s.revert, s.apply} }

func samePath(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return a == b || errA == nil && errB == nil && os.SameFile(first, second)
}
