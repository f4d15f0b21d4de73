# make package, make package-short: see docs/contributing.md.
CHECK_PACKAGE := $(BIN)/python -m pytest -q --noconftest tests/packaging/check_package.py

.PHONY: package package-short
package: $(VENV)/.package
	$(CHECK_PACKAGE)

package-short: $(VENV)/.package
	$(CHECK_PACKAGE) -m 'not full'

$(VENV)/.package: $(VENV)/.python pyproject.toml
	$(PIP) install --group package
	@touch $@
