# Builds one flavour of the core, with the driver or with cffi's binding. checks.mk runs this with
# FLAVOUR, CHECKS_DIR and PYTHON set.
MAKEFLAGS += --no-builtin-rules
HERE := tests/core
OUT := $(CHECKS_DIR)/$(FLAVOUR)
is = $(filter $(1),$(subst -, ,$(FLAVOUR)))

# The package's own flags. Valgrind 3.19 cannot read clang's DWARF 5.
FLAGS := $(shell cat $(CHECKS_DIR)/flags) -gdwarf-4 -g1
CC := $(if $(call is,clang),clang,gcc)
LINK := -Wl,-z,now
WRAP := -Wl,--wrap=poplar_backend_at
EMULATED := $(OUT)/$(HERE)/emulated/avx512.o
LANES := $(patsubst csrc/backend/%.c,$(OUT)/lanes/%.o,$(wildcard csrc/backend/*.c))

ifneq ($(call is,arm),)
CC := $(if $(call is,clang),clang --target=aarch64-linux-gnu,aarch64-linux-gnu-gcc)
# Python's flags for one architecture mean nothing on another.
FLAGS := $(filter-out -m% -fcf-protection%,$(FLAGS))
LINK := -static
endif
ifneq ($(call is,ct msan),)
FLAGS += -DPOPLAR_CHECK_CONSTANT_TIME
endif
ifneq ($(call is,msan),)
FLAGS += -fsanitize=memory -DWITH_MEMORY_SANITIZER
endif
# Without Python's flags, whose -fwrapv would hide overflows, and whose -DNDEBUG the bounds.
ifneq ($(call is,asan),)
FLAGS := -std=c11 -O1 -g1 -fPIC -fno-strict-aliasing -DPOPLAR_DEBUG -fno-omit-frame-pointer \
  -fsanitize=address,undefined -fno-sanitize-recover=all
endif
ifneq ($(call is,tsan),)
FLAGS := -std=c11 -O1 -g1 -fPIC -fno-strict-aliasing -DPOPLAR_DEBUG -fsanitize=thread
endif

ifneq ($(call is,arm msan tsan),)
WRAP :=
EMULATED :=
else
LANES += $(OUT)/lanes/emulated.o
endif

COMPILE = $(CC) $(FLAGS) -Icsrc -Wall -Wextra -Werror -Wno-psabi -MMD -MP -c -o $@
CORE := $(patsubst %.c,$(OUT)/%.o,$(wildcard csrc/*.c csrc/backend/*.c))
CHECKS := $(patsubst %.c,$(OUT)/%.o,$(filter-out %/lanes.c %/main.c,$(wildcard $(HERE)/*.c)))
RULES := $(HERE)/build.mk $(CHECKS_DIR)/flags

.PHONY: driver extension image FORCE
driver: $(OUT)/driver
extension: $(OUT)/_native.so
image: $(OUT)/image $(OUT)/rom
driver extension image:
	@:

$(OUT)/driver: $(EMULATED) $(CORE) $(CHECKS) $(LANES) $(OUT)/$(HERE)/main.o
	$(CC) $(FLAGS) $(LINK) $(WRAP) -Wl,--wrap=poplar_wipe_stack $^ -o $@

$(OUT)/_native.so: $(EMULATED) $(CORE) $(CHECKS_DIR)/binding.c
	$(CC) $(FLAGS) -shared $(WRAP) -Icsrc -I"$$($(PYTHON) -m tests.core.extension include)" $^ -o $@

# The same objects of the core as in the driver, linked to run with no operating system.
$(OUT)/image: $(HERE)/bochs/bare.c $(CORE) $(CHECKS) $(filter-out %/emulated.o,$(LANES)) FORCE
	$(CC) -O1 -ffreestanding -fno-stack-protector -Icsrc -DROUNDS=$(ROUNDS) \
	  -DVECTORS='"$(CHECKS_DIR)/vectors"' -nostdlib -static -T $(HERE)/bochs/image.ld \
	  -Wl,--wrap=poplar_wipe_stack,--build-id=none,--no-warn-rwx-segments \
	  $(filter %.c %.o,$^) -lgcc -o $@.elf
	objcopy -O binary $@.elf $@

$(OUT)/rom: $(HERE)/bochs/rom.S
	@mkdir -p $(@D)
	gcc -c $< -o $@.o
	objcopy -O binary -j .text $@.o $@

$(OUT)/$(HERE)/emulated/%.o $(OUT)/lanes/emulated.o: FLAGS += -I$(HERE)/emulated -O1

$(OUT)/%.o: %.c $(RULES)
	@mkdir -p $(@D)
	$(COMPILE) $<

$(OUT)/lanes/%.o: $(HERE)/lanes.c $(RULES)
	@mkdir -p $(@D)
	$(COMPILE) $< $(if $(filter emulated,$*),-DSOURCE='"backend/avx512.c"' \
	  -DNAME_SUFFIX='"-emulated"',-DSOURCE='"backend/$*.c"' -DNAME_SUFFIX=)

-include $(wildcard $(OUT)/*/*.d $(OUT)/*/*/*.d $(OUT)/*/*/*/*.d)
