# "make help" lists the targets.

MAKEFLAGS += --no-print-directory
# The binaries are static. Building everything that way lets all targets share one build cache.
export CGO_ENABLED := 0

linter_version := v2.15.0
linter := bin/golangci-lint-$(linter_version)/golangci-lint
stamp := $(if $(VERSION),-X flubber/internal/operator/cli.Version=$(VERSION))

.PHONY: build test unit e2e tools lint cross fuzz crash outage scenarios bench bench-trace backup slo guests compare shares ceph qcow2 migration xen xen-paper bench-xen chart clean help

build: ## build static bin/flubberd and bin/flubberctl, for GOARCH
	go build -trimpath -ldflags '$(stamp)' -o bin/ ./cmd/...

test: ## install the test tools that are missing, and run all tests
	$(MAKE) unit
	$(MAKE) e2e

unit: tools ## run the unit tests under the race detector
	CGO_ENABLED=1 go test -race $$(go list ./... | grep -v -e '^flubber/test/' -e '/sim$$')
	go test ./internal/sim # it has one thread, and is ten times slower under -race

e2e: tools ## run the end-to-end tests, with real guests and clients
	go test -count=1 -timeout 15m ./test/...
	go test -count=1 -run 'PowerLoss|BytesMatch' ./internal/storage/device # in full, which is too slow under -race

tools:
	.ci/install $$(sed 's/#.*//' .ci/packages)

lint: $(linter) ## run gofmt, go vet and golangci-lint
	@unformatted=$$(gofmt -l .) && test -z "$$unformatted" || { echo "run gofmt -w on: $$unformatted"; exit 1; }
	go vet ./...
	$(linter) run

$(linter):
	GOBIN='$(abspath $(@D))' GOARCH= GOGC=400 \
		go install -ldflags '-s -w' github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(linter_version)

cross: ## check that everything builds for amd64 and arm64
	GOARCH=amd64 go build ./...
	GOARCH=arm64 go build ./...

FUZZTIME ?= 10m
fuzz: ## run each fuzzer for FUZZTIME
	grep -roE --include '*_test.go' '^func Fuzz\w+' . | while IFS=': ' read -r file _ name; do \
		go test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 100x "$$(dirname "$$file")" || exit; \
	done

crash: tools ## kill the daemon 1000 times under guests that check every request
	go test -count=1 -timeout 30m -v ./test/crash -kills 1000

outage: tools ## kill and stall NBD servers and the daemon, at length, against a model of flushed data
	go test -count=1 -timeout 60m -v ./test/outage -long -seeds 20 -steps 300

scenarios: ## simulate 500 random sets of VMs and of storage, and the papers' experiments
	go test -count=1 -timeout 60m -v ./internal/sim -scenarios 500 -contests 500

bench: tools ## measure the data path beside its peers, and the scheduler alone
	go run ./test/bench $(BENCHFLAGS)
	go test -run '^$$' -bench Scheduler -count 5 ./tapdisk

bench-trace: tools ## measure what recording and reporting a trace cost
	go test -run '^$$' -bench Report -benchtime 1x ./test/observe
	go test -run '^$$' -bench RecordingCost -benchtime 21x ./test/observe

backup: tools ## check checkpoints against 200 random histories, and measure what they cost
	go test -count=1 -timeout 60m -run MatchTheModel ./test/backup -seeds 200 -steps 120
	go test -run '^$$' -bench . -benchtime 9x ./test/backup
	go run ./test/slo -run checkpoint

slo: tools ## check the SLOs in real time, through the daemon
	go run ./test/slo

guests: tools ## have one Linux guest commit while another copies, beside no scheduler
	go run ./test/guests

compare: tools ## run the same guests under Linux's BFQ and io.cost
	go run ./test/compare

shares: tools ## measure mclock, dmClock, maxmin and shared disks in real time
	go test -count=1 -v ./test/shares -measure

ceph: tools ## run two daemons on a one-node Ceph cluster
	.ci/install ceph-mon ceph-osd ceph-common qemu-block-extra
	go test -tags ceph -count=1 -timeout 20m -v ./test/ceph

qcow2: tools ## serve a qcow2 image under the systemd unit, through restarts and kills
	go test -tags qcow2 -count=1 -timeout 20m -v -run Qcow2 ./test/install

xen_test := go test -tags xen -count=1 -timeout 60m -v ./test/xen

xen: tools ## run kills, an upgrade, and PVH and HVM guests under Xen
	$(xen_test) -run 'Kills|Service|HVM'

xen-paper: tools ## repeat the paper's experiment with two Xen guests
	$(xen_test) -run Papers

bench-xen: tools ## measure Xen's ring beside the NBD route, blkback and qdisk
	$(xen_test) -run Faster

migration: tools ## migrate guests through cancels and kills under QEMU 7.2 and 10, and measure the downtime
	for backports in false true; do \
		go test -tags migration -count=1 -timeout 30m -v -run 'Migration|ManagedSave' -bench Downtime -benchtime 6x ./test/qemu -backports=$$backports || exit; \
	done

chart: ## redraw the picture in the README
	go run ./test/chart >docs/chart.svg

clean: ## remove what was built
	rm -rf bin dist

help: ## list the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' $(MAKEFILE_LIST) | expand -t 14

include packaging/packaging.mk
include test/released/released.mk
