PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint bench

demo: $(VENV)/.has-examples
	$(BIN)/python -m examples.demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --quick-compile -m "not slow"

test-all: test
	$(BIN)/python -m pytest -q -n 2 --quick-compile -m slow --rounds 25
	$(BIN)/python -m pytest -q -n 2 --quick-compile -m "not slow" --rounds 25 tests/laws/test_invariance.py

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
