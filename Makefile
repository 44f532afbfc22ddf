# Tests and benchmarks mount filesystems and act as other users, so they run as root.
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo env "PATH=$$PATH")
SOURCES := $(shell find src -type f) tsconfig.json
TESTS ?= test/*.test.js
ROUNDS ?= 5
# Shows a command's output only if it fails.
quietly = log=$$($(1) 2>&1) || { printf '%s\n' "$$log" >&2; exit 1; }

.PHONY: build demo lint test soak bench clean

build: dist/entry.cjs

node_modules/.package-lock.json: package-lock.json
	@echo 'Installing packages…'
	@$(call quietly,npm ci --ignore-scripts)

test/peers/node_modules/.package-lock.json: test/peers/package-lock.json
	cd test/peers && npm ci --ignore-scripts

dist/entry.cjs: node_modules/.package-lock.json $(SOURCES)
	@echo 'Building…'
	@rm -rf dist
	@npm run --silent build

demo: build
	@$(call quietly,.ci/packages demo)
	@node dist/entry.cjs doctor > /dev/null 2>&1 || node dist/entry.cjs doctor
	@examples/demo.sh

lint: node_modules/.package-lock.json
	@.ci/packages lint
	npm run --silent lint
	flake8
	mypy --strict --python-version 3.9 --cache-dir=/dev/null clients

test: build test/peers/node_modules/.package-lock.json
	@.ci/packages test
	@ls -S $(TESTS) | $(AS_ROOT) env THOROUGH=$(THOROUGH) xargs -n 1 -P 3 test/support/run-file.sh

soak: build
	$(MAKE) test THOROUGH=1
	$(AS_ROOT) env SOAK_SECONDS=600 node test/soak.test.js
	$(AS_ROOT) env RESTARTS=1000 node test/restart-soak.test.js

bench: build
	@.ci/packages bench
	$(AS_ROOT) env ROUNDS=$(ROUNDS) node bench/run.js $(ONLY)

clean:
	rm -rf dist
