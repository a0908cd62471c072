# Each area adds its programs to check_PROGRAMS and TESTS, or its Python files to MOUNTED_TESTS, in
# a .mk of its own. Mounted tests import tests/mounted/harness.py.
MOUNTED_TESTS =
TESTS += $(MOUNTED_TESTS)
EXTRA_DIST += $(MOUNTED_TESTS) tests/mounted/harness.py

TEST_EXTENSIONS = .py .sh
PY_LOG_COMPILER = $(PYTHON)
SH_LOG_COMPILER = bash
# A test program that hangs is ended, and its log shows in which case. The slowest takes a minute
# or two on a busy machine. The harness has a limit of its own for each case in Python.
TEST_SECONDS = 600
LOG_COMPILER = timeout --foreground --verbose --kill-after=10 $(TEST_SECONDS)
AM_TESTS_ENVIRONMENT = export PIGGYFS_BUILD='$(abs_top_builddir)' PYTHONDONTWRITEBYTECODE=1 \
	PYTHONPATH='$(abs_top_srcdir)/tests/mounted' $(if $(SANITIZE_FLAGS),PIGGYFS_PATIENCE=5);

# All tests again, in a build of its own for each set of sanitizers that can be combined.
SANITIZER_SETS = address,undefined thread

.PHONY: check-sanitizers
check-sanitizers:
	for set in $(SANITIZER_SETS); do \
		dir=sanitized/$${set%%,*} && $(MKDIR_P) $$dir && \
		(cd $$dir && '$(abs_top_srcdir)/configure' -q --enable-sanitizers=$$set CFLAGS='-g -O1') && \
		$(MAKE) -C $$dir check || exit 1; \
	done

# The unit tests that are written in C, without building anything else.
UNIT_TESTS_IN_C = $(filter-out $(UNITS_LEFT_OUT),$(filter tests/unit/%,$(check_PROGRAMS)))

# These start no thread, so the thread sanitizer can find nothing in them, and they take minutes
# under it. codec_api has the codec's test with threads.
ONE_THREAD_ARITHMETIC = tests/unit/codec_codes tests/unit/codec_kernels
UNITS_LEFT_OUT = $(if $(findstring thread,$(SANITIZE_FLAGS)),$(ONE_THREAD_ARITHMETIC))

.PHONY: check-units
check-units: config.h
	$(MAKE) $(AM_MAKEFLAGS) check-TESTS check_PROGRAMS= TESTS='$(UNIT_TESTS_IN_C)'

# What CI runs under the sanitizers: the unit tests, with the stress test among them.
.PHONY: check-units-sanitized
check-units-sanitized:
	MAKE='$(MAKE)' $(srcdir)/.ci/sanitize $(SANITIZER_SETS)

include tests/mounted/tools.mk
include tests/unit/tools.mk
include tests/unit/node.mk
include tests/s3/local.mk
include tests/unit/codec.mk
include tests/unit/meta.mk
include tests/bench/peers.mk
include tests/unit/files.mk
include tests/mounted/posix.mk
include tests/sim/local.mk
include tests/unit/store.mk
include tests/unit/order.mk
include tests/unit/compression.mk
include tests/unit/races.mk
include tests/unit/readers.mk
include tests/unit/rebuild.mk
include tests/unit/scale.mk
include tests/unit/checks.mk
include tests/unit/encryption.mk
include tests/fixtures/local.mk
include tests/fuzz/local.mk
include tests/mounted/reliability.mk
include tests/mounted/slips.mk
include tests/mounted/snapshots.mk
