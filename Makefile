# SPDX-License-Identifier: GPL-2.0 OR MIT

KDIR ?= /lib/modules/$(shell uname -r)/build

.PHONY: all modules tools install uninstall tarball deb demo bench docs test test-full clean help
.NOTPARALLEL:

all: modules tools ## Build for the kernel in KDIR (the running one), with this machine's own Rust; takes ARCH

modules: ## Only the modules, into out/modules
	@scripts/modules "$(KDIR)"

tools: ## Only aqmtc and the plugin for tc, into target/release
	@scripts/tools

install: ## Install what `make` built; takes DESTDIR and PREFIX
	scripts/install modules out/modules
	scripts/install tools target/release

uninstall: ## Remove that again; takes the same variables
	scripts/install remove

tarball: modules ## The modules and a static aqmtc, for a small router, into out; takes KDIR and ARCH
	@scripts/tarball out/modules >/dev/null

deb: ## Debian 13 packages, into out/deb; takes ARCH
	@scripts/deb

demo: ## Compare the qdiscs with iperf3 in QEMU
	@scripts/lab run --engine qemu --fresh tests/scenarios/demo.toml

bench: ## Measure the cost of a packet, into out/bench
	@tests/bench/run

docs: ## Fill the tables in README.md and docs/ from the declarations and tests/results
	@scripts/docs

test: ## Lints, unit and property tests, and the guest tests
	@tests/run quick

test-full: ## Also ARM, the debug and older kernels, fuzzing, soaks and the packages
	@tests/run full

clean: ## Remove what was built in the checkout; the cache stays
	rm -rf out target

help: ## This list
	@sed -nE 's/^([a-z-]+):.*## /\1\t/p' Makefile | expand -t 12
