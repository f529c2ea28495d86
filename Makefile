# Every target makes its own environment in $(VENV). For another interpreter:
#   make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-slow test-shipped test-all test-oldest lint docs examples

demo: $(VENV)/.installed
	$(BIN)/jaxsurv demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m quick

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

# The other tests turn XLA's optimisation off, to compile faster.
test-shipped: $(VENV)/.installed-dev
	XLA_FLAGS= $(PYTEST) -m shipped

test-all: test test-slow test-shipped

# The quick tests on the lowest release of each dependency that pyproject.toml allows.
test-oldest: $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/oldest
	$(BIN)/uv pip install --quiet --python $(VENV)/oldest --resolution lowest-direct --editable '.[files,tables,dask]'
	$(BIN)/uv pip install --quiet --python $(VENV)/oldest equinox hypothesis markdown polars pytest pytest-xdist
	$(MAKE) test VENV=$(VENV)/oldest --old-file $(VENV)/oldest/.installed-dev

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The results and plots that are stored in the manual and the notebooks.
examples: $(VENV)/.installed-dev
	$(BIN)/pip install --quiet ipykernel nbclient
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python scripts/manual/remake.py

# Debian's Python can lack ensurepip; its own pip then fills the environment.
$(BIN)/pip:
	$(PYTHON) -m venv $(VENV) || { $(PYTHON) -m venv --without-pip $(VENV) && \
		$(PYTHON) -m pip --python $(BIN)/python install --quiet pip; }

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
