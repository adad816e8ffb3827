PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# Small matrices gain nothing from threads, and timings should be of one core.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test test-slow lint docs notebooks benchmarks

demo: $(VENV)/.plot
	$(BIN)/bdar-sm

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -W --keep-going -q -b html docs docs/_build/html

# Runs every notebook, and stores its outputs.
notebooks: $(VENV)/.docs
	$(BIN)/python notebooks/run.py

benchmarks: $(VENV)/.plot
	$(BIN)/python benchmarks/speed.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One marker for each extra that has been installed.
$(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
