PYTHON ?= python3
WORKERS ?= 2
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --editable

# Python compiles only the modules that get imported, and must be free to keep the result.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint docs dev

run: .venv/.installed
	$(BIN)/haarcast run

test: lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n $(WORKERS) --dist loadfile --no-loadscope-reorder

lint: dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: dev
	$(BIN)/python docs/make_reference.py
	$(BIN)/mkdocs build --strict

dev: .venv/.installed-dev

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch $@ .venv/.installed
