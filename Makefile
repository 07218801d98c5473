PYTHON ?= python3
VENV ?= .venv
PORT ?= 8000
BIN := $(VENV)/bin

.PHONY: run test bench lint lock schema

run: $(VENV)/.requirements.installed
	exec $(BIN)/ecgarchive serve --demo --port $(PORT)

test: $(VENV)/.requirements-dev.installed
	$(BIN)/ecgarchive warm-up
	$(BIN)/pytest -n 2 $(ARGS)

# Needs the real recordings, and a quiet machine.
bench: $(VENV)/.requirements-dev.installed
	$(BIN)/ecgarchive warm-up
	$(BIN)/python -m benchmarks $(ARGS)

lint: $(VENV)/.requirements-dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The API may only grow: read the difference before you commit it.
schema: $(VENV)/.requirements-dev.installed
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

$(VENV)/.%.installed: %.txt pyproject.toml | $(BIN)/pip
	@echo "Installing $< into $(VENV); the first time takes a minute or two."
	$(BIN)/pip install --quiet -r $<
	$(BIN)/pip install --quiet --no-deps --editable .
	$(BIN)/python -m compileall -q ecgarchive
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"ecgarchive needs Python 3.11 or later; name one, as in: make run PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
