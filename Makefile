PYTHON ?= python3
VENV ?= .venv
# Versions to hold while installing, such as "jax==0.10.2 jaxlib==0.10.2".
PINS ?=
# For `make sweep`: N or FIRST:END, and how many processes run side by side.
SEEDS ?= 0:1000
JOBS ?= 1
BIN = $(VENV)/bin

.PHONY: run test test-all test-end-to-end lint sweep benchmark

run: $(VENV)/run.stamp
	$(BIN)/gpjax limit examples/tau_to_mu_gamma.csv --cl 0.9
	$(BIN)/python examples/tau_to_mu_gamma.py

test: $(VENV)/test.stamp
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-all: $(VENV)/test.stamp
	$(BIN)/pytest -n 2 --dist loadfile

# An empty XLA_FLAGS keeps tests/conftest.py from turning the optimiser off.
test-end-to-end: $(VENV)/test.stamp
	XLA_FLAGS= $(BIN)/pytest -m end_to_end

lint: $(VENV)/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy gpjax

sweep: $(VENV)/test.stamp
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.sweep $(SEEDS) --jobs $(JOBS)

benchmark: $(VENV)/test.stamp .venv-peers/stamp
	$(BIN)/python benchmarks/run.py .venv-peers/bin/python $(FILES)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/run.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/test.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[test,lint]" $(PINS)
	touch $@ $(VENV)/run.stamp

# pyhf's toys need NumPy 1, so the peers cannot share the project's environment.
.venv-peers/stamp:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet pyhf "numpy<2"
	.venv-peers/bin/pip install --quiet --pre root "numpy<2"
	touch $@
