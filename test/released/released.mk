# The guards on what is released. The top Makefile includes this.

apidiff_version := v0.0.0-20261211212107-2c960c75c82f
apidiff := bin/apidiff-$(apidiff_version)/apidiff
api_baselines := test/released/testdata/api

.PHONY: api baselines

# apidiff succeeds whatever it finds, so any output is the failure.
api: $(apidiff) ## check that programs written against the released Go packages still compile
	@for baseline in $(api_baselines)/*; do \
		package=flubber/$$(basename $$baseline); \
		broken=$$($(apidiff) -incompatible $$baseline $$package 2>&1) && test -z "$$broken" || \
			{ printf '%s breaks its released API:\n%s\n' $$package "$$broken"; failed=1; }; \
	done; test -z "$$failed"

baselines: $(apidiff) tools ## after a release, record the commit in test/released/testdata/commit
	tree=$$(mktemp -d) && trap 'rm -rf "$$tree"' EXIT && \
	git archive $$(cat test/released/testdata/commit) | tar -x -C "$$tree" && cd "$$tree" && \
	for package in $$(go list ./... | grep -vE '^flubber/(cmd|internal|test)/'); do \
		GOFLAGS=-trimpath '$(abspath $(apidiff))' -w '$(abspath $(api_baselines))'/$${package#flubber/} $$package || exit; \
	done
	go test -count=1 ./test/released -skip Upgrade -record

$(apidiff):
	GOBIN='$(abspath $(@D))' GOARCH= go install -ldflags '-s -w' golang.org/x/exp/cmd/apidiff@$(apidiff_version)
