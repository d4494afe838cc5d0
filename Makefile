# Every target sets up what it needs in .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
BIN := .venv/bin
TORCH_TESTS := qshift/interop/torch.py tests/interop/test_torch.py

.PHONY: demo test test-slow test-torch test-releases lint paper notebooks api benchmarks

demo: .venv/.core
	$(BIN)/python -m examples.demo

test: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow" $(addprefix --ignore=,$(TORCH_TESTS))

test-slow: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

test-torch: .venv/.torch
	$(BIN)/pytest -q $(TORCH_TESTS)

RECORDINGS := release-1.0.0 release-1.1.0 release-1.1.0-on-format-1

test-releases: .venv/.dev
	printf '%s\n' $(RECORDINGS) | xargs -P 3 -I NAME $(BIN)/python -m tests.legacy.recording NAME build/releases/NAME
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal tests/legacy/on_this_machine.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: .venv/.core
	$(BIN)/python -m examples.paper_numbers --write

notebooks: .venv/.dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

api: .venv/.dev
	$(BIN)/python -m docs.build_api

benchmarks: .venv/.peers .venv/.torch
	for name in $(basename $(notdir $(shell grep -l __main__ benchmarks/*.py))); do \
		$(BIN)/python -m benchmarks.$$name || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev .venv/.peers: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ .venv/.core

.venv/.torch: .venv/.dev
	$(BIN)/python -m pip install --quiet torch==2.13.0
	touch $@
