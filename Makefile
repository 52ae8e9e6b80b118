PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint benchmark-quality benchmark-speed

demo: .venv/base
	$(BIN)/submod select examples/airports.csv --objective facility-location --metric haversine \
		--features latitude,longitude -k 25 --at-most state=1 --id iata --output out/hubs

test: .venv/test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark-quality: .venv/benchmark
	$(BIN)/python benchmarks/quality.py $(if $(DATA),--data "$(DATA)")

benchmark-speed: .venv/benchmark
	$(BIN)/python benchmarks/speed.py --chart docs/speed.png

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

# Without bytecode these large sets install in half the time. Python writes it on first import.
.venv/test .venv/benchmark: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile --editable ".[$(@F)]"
	@touch $@
