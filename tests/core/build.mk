# Builds one flavour of the core, with the driver or with cffi's binding. runs.mk runs this with
# FLAVOUR, CHECKS_DIR and PYTHON set. A flavour is words joined by dashes, such as clang-msan.
MAKEFLAGS += --no-builtin-rules
.SILENT:
HERE := tests/core
OUT := $(CHECKS_DIR)/$(FLAVOUR)
is = $(filter $(1),$(subst -, ,$(FLAVOUR)))

# The package's own flags. Valgrind 3.19 cannot read clang's DWARF 5.
FLAGS := $(shell cat $(CHECKS_DIR)/flags) -gdwarf-4 -g1
override CC := $(if $(call is,clang),clang,gcc)
# Lazy binding would save registers on the stack, in the middle of the wipe check.
LINK := -Wl,-z,now

ifneq ($(call is,arm),)
override CC := $(if $(call is,clang),clang --target=aarch64-linux-gnu,aarch64-linux-gnu-gcc)
# Python's flags for one architecture mean nothing on another.
FLAGS := $(filter-out -m% -fcf-protection%,$(FLAGS))
LINK := -static
endif
ifneq ($(call is,valgrind msan),)
FLAGS += -DPOPLAR_CHECK_CONSTANT_TIME
endif
ifneq ($(call is,msan),)
FLAGS += -fsanitize=memory -DWITH_MEMORY_SANITIZER
# It would report every secret that passes a value barrier, which is an empty __asm__().
$(OUT)/csrc/%.o: FLAGS += '-D__asm__(...)='
$(OUT)/csrc/backend/%.o: FLAGS += -include $(HERE)/msan.h
endif
# Without Python's flags, whose -fwrapv would hide overflows, and whose -DNDEBUG the bounds.
ifneq ($(call is,asan tsan),)
FLAGS := -std=c11 -O1 -g1 -fPIC -fno-strict-aliasing -DPOPLAR_DEBUG -fno-omit-frame-pointer \
  -fsanitize=$(if $(call is,tsan),thread,address -fsanitize=undefined) -fno-sanitize-recover=all
endif

COMPILE = $(CC) $(FLAGS) -Icsrc -Wall -Wextra -Werror -Wno-psabi -MMD -MP -c -o $@
CORE := $(patsubst %.c,$(OUT)/%.o,$(wildcard csrc/*.c csrc/backend/*.c))
CHECKS := $(patsubst %.c,$(OUT)/%.o,$(filter-out %/lanes.c,$(wildcard $(HERE)/*.c)))
LANES := $(patsubst csrc/backend/%.c,$(OUT)/lanes/%.o,$(wildcard csrc/backend/*.c))
RULES := $(CHECKS_DIR)/flags

$(OUT)/driver: $(CORE) $(CHECKS) $(LANES)
	$(CC) $(FLAGS) $(LINK) -Wl,--wrap=poplar_wipe_stack $^ -o $@

$(OUT)/_native.so: $(CORE) $(CHECKS_DIR)/binding.c
	$(CC) $(FLAGS) -shared -Icsrc -I"$$($(PYTHON) -m tests.core.extension include)" $^ -o $@

$(OUT)/%.o: %.c $(RULES)
	@mkdir -p $(@D)
	$(COMPILE) $<

$(OUT)/lanes/%.o: $(HERE)/lanes.c $(RULES)
	@mkdir -p $(@D)
	$(COMPILE) $< -DCOMPILING_$* -DSOURCE='"backend/$*.c"'

-include $(wildcard $(OUT)/*/*.d $(OUT)/*/*/*.d)
