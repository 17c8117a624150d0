PYTHON ?= python3
PORT ?= 8000
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: run test lint bench setup

run: .venv/.run
	$(BIN)/kfengine serve --demo --port $(PORT)

test: setup
	$(BIN)/python -m pytest

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: setup
	$(BIN)/python -m benchmarks

setup: .venv/.dev

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# Serving and the examples need far less than the checks do, so `make run` installs less.
.venv/.run: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing kfengine into .venv"
	$(INSTALL) -e '.[all]'
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing kfengine and its development tools into .venv"
	$(INSTALL) -e '.[dev]'
	@touch .venv/.run $@
