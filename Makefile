# Every target sets up what it needs in .venv. Requires Python 3.11 or later, a C compiler and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
# setuptools prints the same banner for every editable install. Other warnings still show.
INSTALL := PYTHONWARNINGS='ignore:Editable installation' $(PIP) install --editable
CORE := $(shell find csrc -name '*.[ch]') poplar/crypto/_build.py setup.py
C_FILES = $(shell find csrc js/wasm bench tests -name '*.[ch]' -not -path '*/target/*')
WARNINGS := -Wall -Wextra -Wshadow -Wconversion -Wno-sign-conversion -Wvla -Wundef -Werror
# The tests start hundreds of Pythons. The first compiles what it imports, and pip need not.
unexport PYTHONDONTWRITEBYTECODE
# Two workers for each of two cores, as tests often wait. Files go in their own order: sorted by
# their number of tests, the longest would start last.
PYTEST = -m pytest -q -n 4 --dist loadfile --no-loadscope-reorder $(PYTEST_FLAGS)

.PHONY: demo test test-slow coverage simulate mutate lint format bench interop clean

demo: $(VENV)/.base
	$(BIN)/poplar demo

test: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m 'not slow'

test-slow: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m slow

coverage: $(VENV)/.coverage
	rm -rf build/coverage
	$(BIN)/coverage run $(PYTEST)
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report
	$(BIN)/coverage html

simulate: $(VENV)/.test
	$(BIN)/python -m tests.simulation --windows 365
	$(BIN)/python -m tests.simulation --runs 10000 --processes 2 --reach-all

mutate: $(VENV)/.test
	$(BIN)/python -m pytest -v -n 2 tests/mutation/check_breakages.py $(PYTEST_FLAGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(C_FILES)
	$(CC) -std=c11 -fsyntax-only $(WARNINGS) $(filter %.c,$(CORE))

format: $(VENV)/.lint
	$(BIN)/ruff format
	$(BIN)/clang-format -i $(C_FILES)

bench: $(VENV)/.base
	$(BIN)/python -m bench.micro

interop: $(VENV)/.test
	$(BIN)/python -m pytest -q tests/interop/check_prio.py

clean:
	rm -rf $(VENV) build *.egg-info poplar/crypto/_native*.so js/node_modules js/build js/lib js/dist

$(VENV)/.python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit( \
	    "Poplar needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	@$(PIP) install 'pip>=25.1'
	@touch $@

$(VENV)/.base: $(VENV)/.python pyproject.toml $(CORE)
	@echo 'Installing the dependencies and compiling the core'
	@$(INSTALL) .
	@touch $@

$(VENV)/.test: $(VENV)/.python pyproject.toml $(CORE)
	@echo 'Installing every extra and the test tools, and compiling the core'
	@$(INSTALL) '.[all]' --group test --no-compile
	@touch $@ $(VENV)/.base

$(VENV)/.lint: $(VENV)/.test
	$(PIP) install --group lint
	@touch $@

$(VENV)/.coverage: $(VENV)/.test
	$(PIP) install --group coverage
	@touch $@

-include js/js.mk tests/core/checks.mk tests/fuzz/fuzz.mk tests/packaging/package.mk
