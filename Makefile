# Every target does its own set-up. Choose a stack with, for example,
#     make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
OUT ?= seqmc-demo
ARGS ?=

BIN := $(VENV)/bin
VERSION := $(shell "$(PYTHON)" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
CREATED := $(VENV)/.seqmc-python-$(VERSION)

.PHONY: demo test lint docs bench

# Where bytecode is never kept, installing compiles all of it, which takes longer than the demo.
# This lets the demo keep the small part that it imports.
demo: export PYTHONDONTWRITEBYTECODE :=
demo: $(VENV)/.seqmc-base
	$(BIN)/seqmc demo --out "$(OUT)"

test: $(VENV)/.seqmc-dev
	$(BIN)/python -m pytest --numprocesses auto --dist worksteal $(ARGS)

lint: $(VENV)/.seqmc-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.seqmc-dev
	$(BIN)/python tools/site_pages.py
	$(BIN)/zensical build --clean --strict $(ARGS)

bench: $(VENV)/.seqmc-dev
	$(BIN)/python -m benchmarks $(ARGS)

# Made anew when the dependencies or the Python change, so that nothing stale stays installed.
$(CREATED): pyproject.toml
	"$(PYTHON)" tools/environment.py create "$(VENV)"
	@touch $@

$(VENV)/.seqmc-base: $(CREATED)
	"$(PYTHON)" tools/environment.py install "$(VENV)" --editable .
	@touch $@

$(VENV)/.seqmc-dev: $(CREATED)
	"$(PYTHON)" tools/environment.py install "$(VENV)" --editable ".[dev]"
	@touch $@ $(VENV)/.seqmc-base
