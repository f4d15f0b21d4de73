# make ct, make sanitize, make cross [SHORT=1] [JOBS=N]: see docs/assurance.md.
JOBS ?= $(shell nproc)
CHECKS_DIR ?= build/checks

.PHONY: ct sanitize cross
ct sanitize cross: $(VENV)/.test
	@$(MAKE) --no-print-directory --jobs=$(JOBS) --output-sync=target -f tests/core/runs.mk \
	  PYTHON=$(BIN)/python CHECKS_DIR=$(CHECKS_DIR) $@
