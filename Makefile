PYTHON ?= python3
VENV ?= .venv
PORT ?= 8000
BIN := $(VENV)/bin
INSTALLER ?= pip
INSTALL_pip := $(BIN)/pip install --quiet --no-compile
INSTALL_uv := $(BIN)/uv pip install --quiet --python $(BIN)/python

# Of the development tools' many modules, Python compiles and keeps only those that are imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run install warm-up generic-kernels test-setup test bench lint lock schema

run: $(VENV)/.requirements.installed
	exec $(BIN)/ecgarchive serve --demo --port $(PORT)

install: $(VENV)/.requirements-dev.installed

warm-up: $(VENV)/.requirements.installed
	$(BIN)/ecgarchive warm-up

# Compiles what tests/golden/test_golden_files.py needs. A failure is left for that test to report.
generic-kernels: $(VENV)/.requirements.installed
	NUMBA_CPU_NAME=generic NUMBA_BOUNDSCHECK=1 $(BIN)/python -m tests.golden.facts >/dev/null 2>&1 || true

# Side by side, because each of these uses one core.
test-setup:
	@$(MAKE) --no-print-directory -j 2 warm-up install generic-kernels

test: test-setup
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# Needs the real recordings, and a quiet machine.
bench: install warm-up
	$(BIN)/python -m benchmarks $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The API may only grow: read the difference before you commit it.
schema: install
	$(BIN)/python manage.py spectacular --format openapi-json --validate --fail-on-warn \
		--file docs/openapi.json

# Pins every dependency, for all platforms. `make lock ARGS=--upgrade` moves the pins on.
COMPILE := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
	--no-header --no-annotate $(ARGS)
lock: | $(BIN)/uv
	$(COMPILE) -o requirements.txt
	$(COMPILE) --extra dev --constraint requirements.txt -o requirements-dev.txt

$(BIN)/uv: | $(BIN)/pip
	$(BIN)/pip install --quiet uv

$(VENV)/.requirements.installed: requirements.txt pyproject.toml | $(BIN)/$(INSTALLER)
	@echo "Installing $< into $(VENV); the first time takes about a minute."
	$(INSTALL_$(INSTALLER)) -r $<
	$(INSTALL_$(INSTALLER)) --no-deps --editable .
	$(BIN)/python -m compileall -qq -j 0 -x /site-packages/.*/tests/ ecgarchive $(VENV)/lib || true
	@touch $@

$(VENV)/.requirements-dev.installed: requirements-dev.txt | $(VENV)/.requirements.installed $(BIN)/$(INSTALLER)
	@echo "Installing $< into $(VENV)."
	$(INSTALL_$(INSTALLER)) -r $<
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"ecgarchive needs Python 3.11 or later; name one, as in: make run PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
