# Benchmarks and most tests mount filesystems and act as other users, so they run as root.
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo env "PATH=$$PATH")
SOURCES := $(shell find src -type f) tsconfig.json
TESTS ?= test/*/*.test.js
ROUNDS ?= 5
VM ?= systemd kernel power-cuts arm64
VM_IMAGES ?= $(CURDIR)/test/vm/images
NODE_22 := test/peers/node_modules/.node22
# Shows a command's output only if it fails.
quietly = log=$$($(1) 2>&1) || { printf '%s\n' "$$log" >&2; exit 1; }

.PHONY: build demo lint test test-quick soak vm-test vm-packages bench clean

build: dist/entry.cjs

node_modules/.package-lock.json: package-lock.json
	@echo 'Installing packages…'
	@$(call quietly,npm ci --ignore-scripts)

test/peers/node_modules/.package-lock.json: test/peers/package-lock.json
	cd test/peers && npm ci --ignore-scripts

# fuse-napi needs Node 22 or later. Where the usual one is older, conda-forge's is installed beside the peers.
$(NODE_22)/bin/node: | test/peers/node_modules/.package-lock.json
	@if [ "$$(node -p 'parseInt(process.versions.node)')" -ge 22 ]; then \
	  mkdir -p $(@D) && ln -sf "$$(node -p process.execPath)" $@; \
	elif command -v micromamba > /dev/null; then \
	  $(call quietly,micromamba create -y -p "$(CURDIR)/$(NODE_22)" --override-channels -c conda-forge nodejs=22); \
	else \
	  echo 'The tests of fuse-napi need Node 22 or later on PATH, or micromamba to install it.' >&2; exit 1; \
	fi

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

test: build test/peers/node_modules/.package-lock.json $(NODE_22)/bin/node
	@.ci/packages test
	@ls -S $(TESTS) | $(AS_ROOT) env THOROUGH=$(THOROUGH) xargs -n 1 -P 3 test/support/run-file.sh

test-quick: build
	@ls -S test/*/*.quick.test.js | xargs -n 1 -P 2 test/support/run-file.sh

soak: build
	$(MAKE) test THOROUGH=1
	$(AS_ROOT) env SOAK_SECONDS=600 node test/passthrough/soak.test.js
	$(AS_ROOT) node test/keeper/restart-twin.soak.js
	$(AS_ROOT) env RESTARTS=1000 node test/keeper/restart-soak.test.js

# Each guest is kept until the script that builds it changes.
vm-packages:
	@.ci/packages vm
	@mkdir -p $(VM_IMAGES)

$(VM_IMAGES)/root-%.img: test/vm/build.sh | vm-packages
	$(AS_ROOT) $< root $* $@

$(VM_IMAGES)/modules-%.img: test/vm/build.sh package-lock.json | vm-packages
	$(AS_ROOT) $< modules $* $@

$(VM_IMAGES)/kernel-%/kernel: test/vm/build.sh test/vm/init | vm-packages
	$(AS_ROOT) $< kernel $* $(@D)

guest = $(addprefix $(VM_IMAGES)/,root-$(1).img modules-$(1).img kernel-$(1)/kernel)
vm-test: build $(if $(filter-out arm64,$(VM)),$(call guest,amd64)) $(if $(filter arm64,$(VM)),$(call guest,arm64))
	@failed=; for part in $(VM); do \
	  $(AS_ROOT) env VM_IMAGES=$(VM_IMAGES) CUTS=$(CUTS) CHECK=$(CHECK) ON=$(ON) SEED=$(SEED) VM_TESTS='$(VM_TESTS)' TAP_TIMEOUT=0 \
	    nice node test/vm/$$part.js || failed="$$failed $$part"; \
	done; [ -z "$$failed" ] || { echo "FAILED$$failed"; exit 1; }

bench: build
	@.ci/packages bench
	$(AS_ROOT) env ROUNDS=$(ROUNDS) BASE=$(BASE) node bench/$(if $(BASE),compare,run).js $(ONLY)

clean:
	rm -rf dist
