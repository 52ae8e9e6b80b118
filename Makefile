PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST_OPTIONS ?= --numprocesses auto --maxprocesses 4 --dist worksteal

# The test set is installed without bytecode, in half the time, and writes what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-rest test-all test-lowest cluster-test airflow-test lint soak
.PHONY: kernel-list option-list release-fixtures benchmark

demo: .venv/base
	$(BIN)/submod select examples/airports.csv --objective facility-location --metric haversine \
		--features latitude,longitude -k 25 --at-most state=1 --id iata --output out/hubs

test-rest: export SUBMOD_CASES = rest
test-all airflow-test: export SUBMOD_CASES = all
test-rest test-all: .engines/azurite
test test-rest test-all: .venv/test
	$(BIN)/python -m pytest $(PYTEST_OPTIONS)

# The tests of `make test`, with the lowest versions of the dependencies that pyproject.toml allows.
# Airflow needs later ones, so it runs from the usual environment.
test-lowest: .venv/test .engines/lowest
	AIRFLOW_PYTHON="$(CURDIR)/$(BIN)/python" .engines/lowest/bin/python -m pytest $(PYTEST_OPTIONS)

# In a network with only loopback, as Beam's servers listen on every interface. It needs Linux.
cluster-test: .venv/test .engines/flink .engines/beam .engines/prism
	unshare --map-root-user --net sh -c 'ip link set lo up && $(BIN)/python -m pytest tests/cluster $(ONLY)'

AIRFLOW ?= 2.10.5 3.0.6 3.1.8
airflow-test: .venv/test $(AIRFLOW:%=.engines/airflow-%)
	for version in $(AIRFLOW); do AIRFLOW_PYTHON="$(CURDIR)/.engines/airflow-$$version/bin/python" \
		$(BIN)/python -m pytest tests/runners/test_airflow.py || exit; done

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.:pipelines $(BIN)/lint-imports --no-cache --no-logo

soak: .venv/test
	PYTHONPATH=tests $(BIN)/python -m soak $(if $(COUNT),--count $(COUNT))

kernel-list: .venv/test
	$(BIN)/python tests/list_kernels.py

option-list: .venv/test
	$(BIN)/python tests/list_options.py

release-fixtures: .venv/test
	$(BIN)/python tests/make_release_fixtures.py

benchmark: .venv/benchmark .engines/sentence-transformers .engines/ortools .engines/minhash
	$(BIN)/python benchmarks/run.py $(TABLES)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/benchmark: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[benchmark]"
	@touch $@

.venv/test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile --editable ".[test]"
	@touch $@

$(BIN)/uv: | $(BIN)/python
	$(INSTALL) uv

# Only submod's own dependencies are pinned. The test tools are the latest that work with those.
.engines/lowest: pyproject.toml | $(BIN)/uv
	$(PYTHON) -m venv --clear $@
	$(BIN)/uv pip compile --quiet --system-certs --python $@ --resolution lowest-direct \
		$(addprefix --extra ,delta examples gcp stores text) \
		--annotation-style line --output-file $@/resolved.txt pyproject.toml
	grep 'via .*submod-beam' $@/resolved.txt > $@/constraints.txt
	echo apache-airflow > $@/excludes.txt
	$(BIN)/uv pip install --quiet --system-certs --python $@ \
		--constraints $@/constraints.txt --excludes $@/excludes.txt --editable ".[test]"
	@touch $@

.engines/sentence-transformers:
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet --disable-pip-version-check sentence-transformers==6.3.0

.engines/ortools:
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet --disable-pip-version-check ortools==9.15.6755

.engines/minhash:
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet --disable-pip-version-check \
		rensa==0.5.0 "datatrove[processing]==0.10.1" spacy==3.8.21 orjson pyarrow

.engines/azurite:
	npm install --silent --no-save --no-package-lock --no-audit --no-fund --ignore-scripts --prefix $@ azurite@3.37.0

.engines/flink: | $(BIN)/python
	$(INSTALL) --no-deps --target $@ apache-flink-libraries==1.20.3

.engines/beam: tests/cluster/pom.xml
	mvn --quiet --batch-mode --file $< -DincludeScope=runtime -DoutputDirectory="$(CURDIR)/$@" \
		org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies
	@touch $@

# With the program that starts a Python worker and installs what a job has staged.
.engines/prism:
	GOBIN="$(CURDIR)/.engines" go install \
		$(addprefix github.com/apache/beam/sdks/v2/,python/container@v2.78.0 go/cmd/prism@v2.78.0)

# Airflow 3.0 cannot call its own API under a later FastAPI.
.engines/airflow-%:
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet --disable-pip-version-check apache-airflow==$* "fastapi<0.118"
