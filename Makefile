# Every target sets up what it needs in .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint paper notebooks api benchmarks

demo: .venv/.core
	$(BIN)/python -m examples.demo

test: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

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

benchmarks: .venv/.peers
	for name in planning simulator shots metric optimizers; do $(BIN)/python -m benchmarks.$$name || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev .venv/.peers: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ .venv/.core
