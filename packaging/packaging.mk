# Installing and packaging. The Makefile supplies the target build.

PREFIX ?= /usr/local
SYSCONFDIR ?= $(if $(filter /usr /usr/local,$(PREFIX)),/etc,$(PREFIX)/etc)
DISTDIR ?= dist

bindir := $(PREFIX)/bin
mandir := $(PREFIX)/share/man/man8
docdir := $(PREFIX)/share/doc/flubber
unit := $(PREFIX)/lib/systemd/system/flubberd.service
config := $(SYSCONFDIR)/flubber/flubber.toml
xen_script := $(SYSCONFDIR)/xen/scripts/block-flubber
completion_bash := $(PREFIX)/share/bash-completion/completions/flubberctl
completion_fish := $(PREFIX)/share/fish/vendor_completions.d/flubberctl.fish
completion_zsh := $(PREFIX)/share/zsh/$(if $(filter /usr,$(PREFIX)),vendor-completions,site-functions)/_flubberctl

# Under sudo, go is often not on the PATH. What "make" has built is installed then.
have_go := $(shell command -v go)
cross = $(and $(have_go),$(filter-out $(shell go env GOHOSTARCH),$(GOARCH)))
flubberctl = $(if $(cross),GOARCH= go run ./cmd/flubberctl,bin/flubberctl)
nfpm := GOARCH= go run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

# $(call put,COMMAND,MODE,PATH) installs what COMMAND prints.
put = text=$$($(1)) && printf '%s\n' "$$text" | install -D -m $(2) /dev/stdin '$(DESTDIR)$(3)'
relocate := sed -e 's|/usr/bin|$(bindir)|' -e 's|/etc/flubber/|$(SYSCONFDIR)/flubber/|'

.PHONY: install uninstall deb

install: $(if $(have_go),build) ## install under PREFIX (/usr/local), within DESTDIR
	install -D -t '$(DESTDIR)$(bindir)' bin/flubberd bin/flubberctl
	$(call put,$(relocate) etc/systemd/flubberd.service,644,$(unit))
	$(call put,$(relocate) etc/xen/block-flubber,755,$(xen_script))
	test -e '$(DESTDIR)$(config)' || install -D -m 644 etc/flubber.toml '$(DESTDIR)$(config)'
	$(call put,$(relocate) packaging/flubberd.8,644,$(mandir)/flubberd.8)
	umask 022 && $(flubberctl) manual '$(DESTDIR)$(mandir)'
	$(call put,$(flubberctl) completion bash,644,$(completion_bash))
	$(call put,$(flubberctl) completion fish,644,$(completion_fish))
	$(call put,$(flubberctl) completion zsh,644,$(completion_zsh))
	install -d '$(DESTDIR)$(docdir)'
	umask 022 && cp -R --parents --no-preserve=mode README.md CONTRIBUTING.md docs etc/flubber.toml etc/prometheus etc/scenarios '$(DESTDIR)$(docdir)'

uninstall: ## remove what install put there, but for the config
	rm -f $(foreach path,$(bindir)/flubberd $(bindir)/flubberctl $(unit) $(xen_script) $(mandir)/flubberd.8 \
		$(completion_bash) $(completion_fish) $(completion_zsh),'$(DESTDIR)$(path)') '$(DESTDIR)$(mandir)'/flubberctl*.8
	rm -rf '$(DESTDIR)$(docdir)'

deb: stage := $(DISTDIR)/stage
deb: ## build a Debian package in dist/
	rm -rf '$(stage)'
	$(MAKE) install DESTDIR='$(stage)' PREFIX=/usr SYSCONFDIR=/etc
	gzip -9n '$(stage)'/usr/share/man/man8/*.8
	STAGE='$(stage)' ARCH=$$(go env GOARCH) VERSION=$$($(flubberctl) --version | cut -d' ' -f2) \
		$(nfpm) package --config packaging/nfpm.yaml --packager deb --target '$(DISTDIR)'
	rm -rf '$(stage)'
