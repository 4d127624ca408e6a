// Package metrics serves the daemon's status in Prometheus's format.
package metrics

import (
	"context"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"flubber/internal/daemon/control"
)

const (
	namespace     = "flubber"
	scrapeTimeout = 10 * time.Second
	maxScrapes    = 4 // at once
)

// Source gives the status as it is now.
type Source func(context.Context) (control.Status, error)

// Handler asks source once for each scrape, so nothing is counted twice and the
// series of a removed VM end with it.
func Handler(source Source) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collector{source},
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
}

type collector struct{ source Source }

// Describe says nothing, which the registry takes as "any metric may come".
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), scrapeTimeout)
	defer cancel()
	status, err := c.source(ctx)
	if err != nil {
		out <- prometheus.NewInvalidMetric(buildInfo.desc, err)
		return
	}
	buildInfo.emit(out, 1, status.Version)
	responding := map[string]bool{}
	for _, disk := range status.Disks {
		responding[disk.Name] = disk.Responding
		collectDisk(out, disk)
	}
	for _, vm := range status.VMs {
		collectVM(out, vm, responding)
	}
	for _, volume := range status.Volumes {
		collectVolume(out, volume)
	}
}

// family is a metric whose values come from outside.
type family struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func gauge(name, help string, labels ...string) family {
	return family{prometheus.NewDesc(namespace+"_"+name, help, labels, nil), prometheus.GaugeValue}
}

func counter(name, help string, labels ...string) family {
	return family{gauge(name, help, labels...).desc, prometheus.CounterValue}
}

func (f family) emit(out chan<- prometheus.Metric, value float64, labels ...string) {
	metric, err := prometheus.NewConstMetric(f.desc, f.kind, value, labels...)
	f.send(out, metric, err)
}

// emitIfSet leaves out a target that is unset, so that no rule takes it for zero.
func (f family) emitIfSet(out chan<- prometheus.Metric, value float64, labels ...string) {
	if value > 0 {
		f.emit(out, value, labels...)
	}
}

func (f family) send(out chan<- prometheus.Metric, metric prometheus.Metric, err error) {
	if err != nil {
		metric = prometheus.NewInvalidMetric(f.desc, err)
	}
	out <- metric
}

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}
