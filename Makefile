PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO_OPTIONS := --limit 25000 $(if $(TRACE),--trace "$(TRACE)") $(if $(STAY),--stay) $(ARGS)

KERNEL_SOURCES := setup.py $(wildcard */compiled/*.pyx */compiled/*.pxi */compiled/*.h)
KERNEL_TESTS := tests/*/test_compiled.py tests/policies/test_contract.py tests/oracle_service tests/fuzz

.PHONY: demo install kernels dev test test-slow test-asan test-compose test-lowest lint pins conformance-suite

demo: install  ## Replay a trace through the live stack: [TRACE=path] [STAY=1] [ARGS="..."]
	@$(BIN)/parsicache demo $(DEMO_OPTIONS)

install: $(VENV)/.built  ## Build the venv, with the parsicache command in it
dev: install $(VENV)/.dev-installed  ## Add the test and lint tools

kernels: $(VENV)/.installed  ## Build the kernels again, and show what the compiler says
	$(BIN)/pip install --verbose --disable-pip-version-check --no-deps -e .
	@touch $(VENV)/.built

conformance-suite: build/http-cache-tests/node_modules  ## Fetch the public HTTP caching tests; needs npm

test: dev  ## All tests but the long experiments. Many wait on sockets, so three run at once
	$(BIN)/pytest -n 3 --dist worksteal -m "not slow" $(ARGS)

test-slow: dev  ## The long experiments: whole traces, repeated crashes, and the benchmarks
	$(BIN)/pytest -n 2 --dist worksteal -m slow $(ARGS)

test-asan: dev  ## The kernels' tests under AddressSanitizer, on a copy of the source; needs gcc
	rm -rf build/asan && mkdir -p build/asan
	cp -r setup.py pyproject.toml README.md LICENSE parsicache policies oracle_service proxy loadgen examples tests build/asan
	cd build/asan && CFLAGS="-fsanitize=address,bounds -fno-sanitize-recover=all" \
		$(abspath $(BIN))/python setup.py --quiet build_ext --inplace
	ln -sfn ../../shared build/shared
	cd build/asan && LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
		$(abspath $(BIN))/python -m pytest -n 2 --capture=sys -m "not slow" $(KERNEL_TESTS) $(ARGS)

test-compose: dev  ## Test the compose files on the Docker engine at hand
	$(BIN)/pytest tests/engine $(ARGS)

test-lowest:  ## Run the demo on the lowest versions that pyproject.toml allows
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml >build/lowest/pins.txt
	build/lowest/bin/pip install --quiet --disable-pip-version-check --no-compile -r build/lowest/pins.txt -e .
	build/lowest/bin/parsicache demo --limit 2000 --capacity 100 --html build/lowest/report.html

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

pins:  ## Pin anew from pyproject.toml; needs uv
	uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate pyproject.toml -o requirements.txt
	uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate --group dev -c requirements.txt -o requirements-dev.txt
	uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate --group peers -c requirements-dev.txt -c requirements.txt -o requirements-peers.txt

build/http-cache-tests/node_modules:
	npm install --silent --ignore-scripts --prefix $(@D) http-cache-tests@0.4.5

$(VENV)/.installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "parsicache needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -r requirements.txt
	@touch $@

$(VENV)/.built: $(VENV)/.installed $(KERNEL_SOURCES)
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps -e .
	@touch $@

$(VENV)/.dev-installed: $(VENV)/.installed requirements-dev.txt requirements-peers.txt
	$(BIN)/pip install --quiet --disable-pip-version-check -r requirements-dev.txt
	@$(BIN)/pip install --quiet --disable-pip-version-check --only-binary :all: -r requirements-peers.txt 2>/dev/null || \
		echo "libcachesim could not be installed here, so the tests that compare with it will skip."
	@touch $@
