# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
#
#   make demo                            generate data, then convert, fit and evaluate it
#   make demo DATA=file.svm [MEM=1GB]    the same on your file
#   make test                            run the tests
#   make lint                            check style, formatting and types
#   make check-install                   install the last commit elsewhere, and run it there

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Modules are compiled as they are first used, which is far quicker than all at the install.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint check-install clean

demo: $(VENV)/.installed
	@$(BIN)/python tools/demo.py $(if $(DATA),--data "$(DATA)") $(if $(MEM),--mem "$(MEM)")

test: $(VENV)/.installed-for-tests
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict blitz_ooc

check-install:
	$(PYTHON) tools/check_install.py

clean:
	rm -rf $(VENV) build

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"blitz-ooc needs Python 3.11 or later; name one, as in: make PYTHON=python3.12 demo")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-for-tests: pyproject.toml | $(BIN)/pip
	$(INSTALL) ".[test]"
	@touch $@ $(VENV)/.installed
