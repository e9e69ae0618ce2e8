PYTHON ?= python3
VENV ?= .venv
# The benchmarks' peers stay out of the environment that the tests run in.
BENCH_VENV ?= $(VENV)-bench
BIN := $(VENV)/bin
SOURCE := agents cli dashboard jit model schemas streams study trips web

.PHONY: demo demo-model demo-fleet test test-system test-long test-bounds test-cluster lint types bench lock

FLEET = $(BIN)/tripcast simulate --points --fix-interval-s 30 --days 21 --seed 1

demo: $(VENV)/demo-installed
	$(MAKE) --no-print-directory --jobs 2 demo-model demo-fleet
	$(BIN)/tripcast run out/synthetic --zones-file out/synthetic-zones.geojson \
		--plans-file out/synthetic-plans.jsonl --out out/demo --serve

demo-model:
	$(BIN)/python -m tripcast.streams.precompile --run

demo-fleet:
	mkdir -p out/synthetic
	$(FLEET) --vehicles 12 --out out/synthetic/cars.csv --zones-out out/synthetic-zones.geojson
	$(FLEET) --vehicles 3 --rounds --out out/synthetic/vans.csv --plans-out out/synthetic-plans.jsonl

# Three processes, since most tests on Kafka spend part of their time waiting.
test: $(VENV)/installed
	$(BIN)/pytest -n 3 --dist loadgroup -m "not (system or long or cluster)" $(ARGS)

test-system: $(VENV)/installed
	$(BIN)/pytest -n 3 --dist loadgroup -m "system and not (long or cluster)" $(ARGS)

test-long: $(VENV)/installed
	$(BIN)/pytest -n 2 -m long $(ARGS)

# An index past an array's end corrupts memory in a kernel, unless it is compiled like this.
test-bounds: $(VENV)/installed
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -m "not long" tests/model/en_route tests/model/stops \
		tests/model/test_every_pairing.py tests/model/test_places.py tests/model/test_ledger.py \
		tests/trips/cutting/test_live.py tests/streams/engine/test_journal.py $(ARGS)

test-cluster: $(VENV)/installed
	$(BIN)/pytest -m cluster $(ARGS)

lint: $(VENV)/installed types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

# mypy skips folders that setuptools maps, so it reads them through links under their real names.
types: $(VENV)/installed
	mkdir -p build/typed/tripcast
	for folder in $(SOURCE); do ln -sfn ../../../$$folder build/typed/tripcast/$$folder; done
	MYPYPATH=build/typed $(BIN)/mypy $(addprefix -p ,$(SOURCE:%=tripcast.%) $(wildcard benchmarks))

bench: $(BENCH_VENV)/installed
	$(BENCH_VENV)/bin/python -m benchmarks $(ARGS)

# Keeps the versions that still fit pyproject.toml. ARGS=--upgrade takes the newest.
COMPILE = build/uv/bin/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
	--no-annotate --custom-compile-command "make lock" $(ARGS)
lock:
	test -x build/uv/bin/uv || { $(PYTHON) -m venv build/uv && build/uv/bin/pip install --quiet uv; }
	$(COMPILE) --extra dev --output-file requirements/dev.txt
	$(COMPILE) --extra dashboard --constraint requirements/dev.txt --output-file requirements/demo.txt
	$(COMPILE) --extra bench --override requirements/bench-overrides.txt --output-file requirements/bench.txt

PIP_INSTALL = $(@D)/bin/pip install --quiet --disable-pip-version-check

define make_venv
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and \
		sys.exit("tripcast needs Python 3.11 or later; try: make PYTHON=python3.11")'
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
endef

# Only what the demo runs. pip uses one core, so three share the list.
$(VENV)/demo-installed: requirements/demo.txt pyproject.toml
	$(make_venv)
	{ grep -v '^#' $<; echo --editable=.; } | tr '\n' '\0' | \
		xargs -0 -P 3 -n 23 $(PIP_INSTALL) --no-compile --no-deps
	touch $@

# `pip check` fails if pyproject.toml needs something that the lock lacks: run `make lock`.
$(VENV)/installed: requirements/dev.txt pyproject.toml
	$(make_venv)
	$(PIP_INSTALL) --no-deps -r $< --editable .
	$(@D)/bin/pip check
	touch $@

$(BENCH_VENV)/installed: requirements/bench.txt pyproject.toml
	$(make_venv)
	$(PIP_INSTALL) --no-compile --no-deps -r $< --editable .
	touch $@
