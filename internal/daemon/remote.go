package daemon

import (
	"errors"
	"fmt"
	"net"

	"flubber/internal/daemon/config"
	"flubber/internal/serve/nbdserver"
)

// remote is the listener for other hosts. Its zero value is off.
type remote struct {
	address string
	stop    cleanups
}

// checkRemote finds what is wrong with the certificates, without listening.
func checkRemote(c *config.Config) error {
	_, err := loadTrust(c)
	return err
}

// loadTrust returns nil if the config serves no other host.
func loadTrust(c *config.Config) (trust *nbdserver.Trust, err error) {
	if c.Remote.Listen != "" {
		trust, err = nbdserver.LoadTrust(c.Remote.Certificates, c.Peers)
	}
	if err != nil {
		return nil, c.Locate(&config.KeyError{Key: "certificates", Err: err}, "remote")
	}
	return trust, nil
}

// apply reads the certificates afresh and serves as c says, or leaves all as it was.
func (r *remote) apply(s *nbdserver.Server, c *config.Config) error {
	trust, err := loadTrust(c)
	if err != nil {
		return err
	}
	before := r.address
	listener, err := r.relisten(c.Remote.Listen)
	if err == nil {
		s.SetTrust(trust)
		r.serve(s, listener)
		return nil
	}
	err = fmt.Errorf("%w: choose a free port on an address of this host", err)
	listener, again := r.relisten(before)
	r.serve(s, listener)
	return errors.Join(c.Locate(&config.KeyError{Key: "listen", Err: err}, "remote"), again)
}

// relisten returns a listener if address needs a new one. It closes the old one
// first, since the new one may need its port; peers' connections stay open.
func (r *remote) relisten(address string) (listener net.Listener, err error) {
	if address != r.address {
		r.close()
		if address != "" {
			listener, err = net.Listen("tcp", address)
		}
	}
	if err == nil {
		r.address = address
	}
	return listener, err
}

func (r *remote) serve(s *nbdserver.Server, listener net.Listener) {
	if listener == nil {
		return
	}
	served := spawn(func() { s.ServeRemote(listener) })
	r.stop.add(func() {
		_ = listener.Close()
		<-served
	})
}

func (r *remote) close() {
	r.stop.run()
	r.address = ""
}
