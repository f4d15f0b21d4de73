# The runs of each check. checks.mk runs this with CHECKS_DIR and PYTHON set. The words after a
# driver's name are explained in main.c.
MAKEFLAGS += --no-builtin-rules
SHELL := bash
.SHELLFLAGS := -e -o pipefail -c
.DELETE_ON_ERROR:
.SECONDARY:
.SILENT:
.PHONY: ct sanitize cross FORCE

DIR := $(CHECKS_DIR)
# The first 7 rounds have each shape of reports.c once, and 42 have it with each kind and key.
ROUNDS := $(if $(SHORT),7,42)
X86 := avx512,vaes,aesni,portable
VECTORS := vectors=$(DIR)/vectors
CORRECTNESS := $(VECTORS) lanes compare=$(ROUNDS)
LABEL = 2>&1 | sed 's/^/$@: /'

# $(call must_report,MESSAGE,COMMAND): a planted fault must fail the command, with that message.
must_report = if output=$$($(2) 2>&1) || ! grep -q '$(1)' <<<"$$output"; then \
  echo "$$output"; echo '$@: FAILED: a planted fault was not reported as "$(1)"'; exit 1; fi; \
  echo '$@: a planted fault was reported: $(1)'

# ---- Constant time, and wiping ----

ct: msan valgrind-clang valgrind-gcc wipe-clang wipe-gcc

VALGRIND := valgrind --quiet --error-exitcode=1 --exit-on-first-error=yes

valgrind-%: $(DIR)/%-valgrind/driver $(DIR)/vectors
	$(VALGRIND) $< on=aesni,portable $(VECTORS) exercise=$(ROUNDS) $(LABEL)
	$(call must_report,Conditional jump,$(VALGRIND) $< plant=branch exercise=1)
	$(call must_report,Use of uninitialised value,$(VALGRIND) $< plant=address exercise=1)

msan: $(DIR)/clang-msan/driver $(DIR)/vectors
	$< on=$(X86) $(VECTORS) exercise=$(ROUNDS) $(LABEL)
	$(call must_report,use-of-uninitialized-value,$< plant=branch exercise=1)
	$(call must_report,use-of-uninitialized-value,$< plant=address exercise=1)

wipe-%: $(DIR)/%/driver
	$< on=$(X86) stack $(LABEL)

# ---- Sanitizers ----

sanitize: asan-python asan-driver tsan-python

# Python frees little at exit, and its own allocator would hide the ends of small buffers. Some
# tests ask for more memory than there is.
OPTIONS.asan := PYTHONMALLOC=malloc UBSAN_OPTIONS=print_stacktrace=1 \
  ASAN_OPTIONS=detect_leaks=0:malloc_context_size=2:allocator_may_return_null=1
OPTIONS.tsan := TSAN_OPTIONS=halt_on_error=1
# $(call sanitized,RUNTIME): Python, on the build of the core that is the first prerequisite.
sanitized = SANITIZED_CORE=$< LD_PRELOAD=$$(gcc -print-file-name=lib$(1).so) $(OPTIONS.$(1)) \
  OPENBLAS_NUM_THREADS=1 PYCRYPTODOME_DISABLE_DEEPBIND=1 $(PYTHON)
# A report goes straight to the descriptor, which pytest must therefore leave alone.
PYTEST := -m pytest -q -p tests.core.sanitized -p no:cacheprovider --capture=sys
PLANT := -m tests.core.sanitized
ifdef SHORT
ASAN_TESTS := -k 'not (every_offset or sponge_rate or many_blocks)'
TSAN_TESTS := -k 'two_aggregators_on_two_threads or (threads_memory and options1)'
else
TSAN_TESTS := -k 'threads or honest_and_arbitrary'
endif

asan-python: $(DIR)/gcc-asan/_native.so
	$(call must_report,heap-buffer-overflow,$(call sanitized,asan) $(PLANT) overflow)
	$(call must_report,misaligned address,$(call sanitized,asan) $(PLANT) misalign)
	$(call must_report,Assertion .at_most,$(call sanitized,asan) $(PLANT) exceed)
	$(call sanitized,asan) $(PYTEST) $(ASAN_TESTS) tests/crypto \
	  tests/engine/test_batch.py --ignore tests/crypto/test_extractor.py $(LABEL)

asan-driver: $(DIR)/gcc-asan/driver $(DIR)/vectors
	$< on=$(X86) $(CORRECTNESS) $(LABEL)

# Both link the same objects, which two makes must not write at once.
$(DIR)/gcc-asan/driver: | $(DIR)/gcc-asan/_native.so

tsan-python: $(DIR)/gcc-tsan/_native.so
	$(call must_report,data race,$(call sanitized,tsan) $(PLANT) race)
	$(call sanitized,tsan) $(PYTEST) $(TSAN_TESTS) tests/crypto/test_kernel.py \
	  tests/engine/test_aggregator.py tests/local/test_run.py $(LABEL)

# ---- Other CPUs ----

# What each of qemu's CPUs must be offered. A + in a name takes the feature after it away.
ARM_CPUS := max cortex-a72
OFFERS.max := armv8-sha3,armv8,portable
OFFERS.cortex-a72 := armv8,portable
X86_CPUS := qemu64 Westmere SandyBridge Haswell+aes Haswell+xsave Haswell
OFFERS.Haswell := aesni,portable

COMPILERS := gcc $(if $(SHORT),,clang)
CROSS := $(foreach compiler,$(COMPILERS),$(ARM_CPUS:%=arm-$(compiler)-%)) $(X86_CPUS:%=x86-%) \
  native-gcc native-clang
KEEP = | tee $(DIR)/$@.log $(LABEL)
comma := ,

cross: $(CROSS)
	digests=$$(grep -ho 'digest [0-9a-f]*' $(CROSS:%=$(DIR)/%.log) | sort -u); \
	if [ $$(wc -l <<<"$$digests") != 1 ]; then echo '$@: FAILED: the digests differ'; exit 1; fi; \
	echo "$@: every compiler, CPU and back end gave $$digests"

ON_ARM = qemu-aarch64 -cpu $* $< offers=$(OFFERS.$*) $(CORRECTNESS) \
  $(if $(filter max,$*),stack) $(KEEP)

arm-gcc-%: $(DIR)/gcc-arm/driver $(DIR)/vectors
	$(ON_ARM)

arm-clang-%: $(DIR)/clang-arm/driver $(DIR)/vectors
	$(ON_ARM)

x86-%: $(DIR)/gcc/driver $(DIR)/vectors
	qemu-x86_64 -cpu $(subst +,$(comma)-,$*),check=off $< offers=$(or $(OFFERS.$*),portable) \
	  $(if $(SHORT),$(VECTORS),$(CORRECTNESS)) $(KEEP)

native-%: $(DIR)/%/driver $(DIR)/vectors
	$< on=$(X86) $(CORRECTNESS) $(KEEP)

# ---- Builds ----

BUILD = $(MAKE) -f tests/core/build.mk FLAVOUR=$* $@

$(DIR)/%/driver: $(DIR)/flags FORCE
	+$(BUILD)

$(DIR)/%/_native.so: $(DIR)/flags $(DIR)/binding.c FORCE
	+$(BUILD)

$(DIR)/flags: poplar/crypto/_build.py tests/core/build.mk
	mkdir -p $(@D)
	$(PYTHON) -m tests.core.extension flags >$@

$(DIR)/binding.c: poplar/crypto/_build.py csrc/poplar.h $(DIR)/flags
	$(PYTHON) -m tests.core.extension binding $@ >/dev/null

$(DIR)/vectors: $(DIR)/flags FORCE
	$(PYTHON) -m tests.core.vectors >$@
