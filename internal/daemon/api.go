package daemon

import (
	"context"
	stdlog "log"
	"net"
	"net/http"
	"strings"
	"time"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/logging"
)

// clientTimeout bounds how long an HTTP client may take over its request's header, or stay idle.
const clientTimeout = 30 * time.Second

func (d *Daemon) serveAPI() error {
	listener, err := d.endpoints.listen(control.Socket(d.runDir), ownerOnly, nil)
	if err != nil {
		return err
	}
	routes := control.Routes(d)
	routes.Handle("GET /v1/trace", &recorder{daemon: d})
	routes.HandleFunc("GET "+control.XenRingPath, d.probeXen)
	control.RouteCheckpoints(routes, d)
	d.entrance.add(d.serveHTTP(listener, routes))
	return nil
}

func (d *Daemon) serveHTTP(listener net.Listener, handler http.Handler) (stop func()) {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: clientTimeout,
		IdleTimeout:       clientTimeout,
		BaseContext:       func(net.Listener) context.Context { return d.ctx },
		ErrorLog:          stdlog.New(logging.Limit(d.log), "", 0),
	}
	served := spawn(func() { _ = server.Serve(listener) })
	return func() {
		ctx, cancel := context.WithTimeout(context.Background(), diskTimeout)
		defer cancel()
		_ = server.Shutdown(ctx)
		_ = server.Close()
		<-served
	}
}

// unknown refuses a name, and offers the one that was probably meant.
func unknown(kind, name string, known []string) error {
	const mostListed = 10
	fix := "see flubberctl status"
	if near := config.Nearest(name, known); near != "" {
		fix = "did you mean " + near + "?"
	} else if len(known) > 0 && len(known) <= mostListed {
		fix = "there is " + strings.Join(known, ", ")
	}
	return control.Errorf(http.StatusNotFound, "no %s is named %q: %s", kind, name, fix)
}
