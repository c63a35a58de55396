PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal

# `--quick-compile` turns off XLA's optimizations. These tests must hold with them.
NUMERICS := tests/ell tests/transform/test_gd.py tests/solution/test_verdict.py \
	tests/adaptive/test_lbfgs.py tests/adaptive/test_search.py

.PHONY: demo test test-all lint bench

demo: $(VENV)/.has-examples
	$(BIN)/python -m examples.demo

test: $(VENV)/.has-test
	$(PYTEST) --quick-compile -m "not slow"

test-all: test
	$(PYTEST) --quick-compile -m slow $(addprefix --ignore=,$(NUMERICS))
	$(PYTEST) $(NUMERICS)

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
