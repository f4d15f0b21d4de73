# The JavaScript client. These targets also need Node 20.19 or later, and test-js needs Chromium.
.PHONY: js test-js

NPM := npm --prefix js --silent
JS_SOURCES := $(shell find js/src js/scripts -type f) js/tsconfig.json

js: js/lib/poplar.min.js
	rm -rf js/dist && mkdir js/dist
	cd js && npm pack --silent --pack-destination dist

test-js: js $(VENV)/.browser
	$(NPM) run lint
	$(NPM) test
	$(BIN)/python $(PYTEST) tests/js/check_*.py

js/lib/poplar.min.js: js/node_modules/.package-lock.json js/build/core.wasm $(JS_SOURCES)
	$(NPM) run build

js/node_modules/.package-lock.json: js/package.json js/package-lock.json
	npm --prefix js ci --no-audit --no-fund

js/build/core.wasm: $(CORE) $(wildcard js/wasm/*) | $(VENV)/.zig
	PYTHON=$(BIN)/python js/wasm/build.sh

$(VENV)/.zig: $(VENV)/.python pyproject.toml
	$(PIP) install --group js
	@touch $@

$(VENV)/.browser: $(VENV)/.test
	$(PIP) install --group browser
	@touch $@
