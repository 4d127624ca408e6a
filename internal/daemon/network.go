package daemon

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"

	"flubber/internal/daemon/config"
	"flubber/internal/operator/metrics"
)

// network is the TCP listeners, each of which is off unless the config asks for it.
type network struct {
	mu             sync.Mutex
	metricsAddress string
	stopMetrics    cleanups
	remote         remote
}

// listenOnNetwork makes the listeners those of a config, or leaves all as it was.
func (d *Daemon) listenOnNetwork(c *config.Config) (err error) {
	n := &d.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if d.ctx.Err() != nil {
		return d.ctx.Err()
	}
	before := n.metricsAddress
	if err = d.serveMetrics(c.Metrics); err != nil {
		err = c.Locate(&config.KeyError{Key: "metrics", Err: fmt.Errorf("%w: choose a free port on an address of this host", err)})
	} else {
		err = n.remote.apply(d.nbd, c)
	}
	if err != nil {
		return errors.Join(err, d.serveMetrics(before))
	}
	return nil
}

// serveMetrics closes the old listener first, since the new one may need its port. d.network.mu is held.
func (d *Daemon) serveMetrics(address string) error {
	n := &d.network
	if address == n.metricsAddress {
		return nil
	}
	n.stopMetrics.run()
	n.metricsAddress = ""
	if address == "" {
		return nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", metrics.Handler(d.Status))
	n.metricsAddress = address
	n.stopMetrics.add(d.serveHTTP(listener, routes))
	d.log.Info().Stringer("address", listener.Addr()).Msg("serving metrics")
	return nil
}

func (d *Daemon) closeNetwork() {
	d.network.mu.Lock()
	defer d.network.mu.Unlock()
	d.network.stopMetrics.run()
	d.network.remote.close()
}
