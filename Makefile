# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
#
#   make demo             generate data larger than its budget; convert, fit and evaluate it
#   make benchmark        race other solvers on generated data
#   make demo DATA=file [LABEL=column] [MEM=1GB]    and likewise benchmark: on your own data
#   make test             run the tests
#   make lint             check style, formatting and types
#   make docs             build the manual into build/site
#   make sklearn-suite    run scikit-learn's own tests on our estimators
#   make check-install    install the last commit elsewhere, and run it there
#   make generate         write the stub and the manual's tables from the declarations

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Modules are compiled as they are first used, which is far quicker than all at the install.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --editable
OWN_DATA := $(if $(DATA),--data "$(DATA)") $(if $(LABEL),--label-column "$(LABEL)") \
	$(if $(MEM),--mem "$(MEM)")
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo benchmark test lint docs sklearn-suite check-install generate clean

demo: $(VENV)/.installed
	@$(BIN)/python tools/demo.py $(OWN_DATA)

benchmark: $(VENV)/.installed-for-plots
	@$(BIN)/python -m tools.benchmark race --work build/benchmark --plot build/benchmark/race.png \
		--cap 120 --cap-multiple 4 $(OWN_DATA) $(FLAGS)

test: $(VENV)/.installed-for-tests
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict blitz_ooc

docs: $(VENV)/.installed-for-tests
	$(BIN)/python -m mkdocs build --strict

sklearn-suite: $(VENV)/.installed-for-tests
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tools.sklearn_suite

check-install:
	$(PYTHON) tools/check_install.py

generate: $(VENV)/.installed-for-tests
	$(BIN)/python -m tools.generate

clean:
	rm -rf $(VENV) build

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"blitz-ooc needs Python 3.11 or later; name one, as in: make PYTHON=python3.12 demo")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-for-plots: pyproject.toml | $(BIN)/pip
	$(INSTALL) ".[plot]"
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-for-tests: pyproject.toml | $(BIN)/pip
	$(INSTALL) ".[test]"
	@touch $@ $(VENV)/.installed $(VENV)/.installed-for-plots
