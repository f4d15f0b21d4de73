# make fuzz [FUZZ_SECONDS=120] [FUZZ_TARGETS='dap reader']: see docs/fuzzing.md.
FUZZ_SECONDS ?= 120
FUZZ_TARGETS ?=
FUZZ_DIR ?= build/fuzz
FUZZ_FLAGS := -std=c11 -O1 -g1 -fno-strict-aliasing -DPOPLAR_DEBUG -Icsrc \
  -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all
FUZZ_OBJECTS := $(patsubst %.c,$(FUZZ_DIR)/%.o,tests/fuzz/core.c $(filter %.c,$(CORE)))

.PHONY: fuzz
fuzz: $(VENV)/.fuzz $(if $(filter core,$(or $(FUZZ_TARGETS),core)),$(FUZZ_DIR)/core)
	$(BIN)/python -m tests.fuzz.run $(FUZZ_DIR) $(FUZZ_SECONDS) $(FUZZ_TARGETS)

$(VENV)/.fuzz: $(VENV)/.test
	$(PIP) install --group fuzz
	@touch $@

$(FUZZ_DIR)/core: $(FUZZ_OBJECTS)
	clang $(FUZZ_FLAGS) $^ -o $@

# Tracing the comparisons of code that never branches on its data would only cost time.
$(FUZZ_DIR)/csrc/backend/%.o: FUZZ_FLAGS += -fno-sanitize-coverage=trace-cmp

$(FUZZ_DIR)/%.o: %.c $(filter %.h,$(CORE))
	@mkdir -p $(@D)
	clang $(FUZZ_FLAGS) -c $< -o $@
