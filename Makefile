PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCE := agents cli dashboard model schemas streams study trips

.PHONY: demo test lint types lock

demo: $(VENV)/installed
	$(BIN)/tripcast simulate --vehicles 40 --days 120 --seed 1 --out out/synthetic-trips.csv
	$(BIN)/tripcast run out/synthetic-trips.csv --out out/demo --serve

test: $(VENV)/installed
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/installed types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

# mypy skips folders that setuptools maps, so it reads them through links under their real names.
types:
	mkdir -p build/typed/tripcast
	for folder in $(SOURCE); do ln -sfn ../../../$$folder build/typed/tripcast/$$folder; done
	MYPYPATH=build/typed $(BIN)/mypy $(addprefix -p tripcast.,$(SOURCE))
