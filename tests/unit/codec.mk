CODEC_TESTS = tests/unit/codec_api tests/unit/codec_codes tests/unit/codec_kernels
check_PROGRAMS += $(CODEC_TESTS)
TESTS += $(CODEC_TESTS)
TESTS += tests/unit/codec_installed.py
MOUNTED_TESTS += tests/mounted/test_codes.py
EXTRA_DIST += tests/unit/codec_installed.py tests/unit/codec_table.txt

check_LTLIBRARIES += tests/unit/libcodec_support.la
tests_unit_libcodec_support_la_SOURCES = tests/unit/codec_support.c tests/unit/codec_support.h
CODEC_TEST_LIBS = tests/unit/libcodec_support.la codec/libcodec.la $(BASE_LAYER) $(CMOCKA_LIBS)

tests_unit_codec_api_LDADD = $(CODEC_TEST_LIBS)
tests_unit_codec_api_LDFLAGS = $(AM_LDFLAGS) \
	-Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=aligned_alloc

tests_unit_codec_codes_LDADD = $(CODEC_TEST_LIBS)

# The vector kernels once more, on SIMDe's portable intrinsics.
tests_unit_codec_kernels_SOURCES = tests/unit/codec_kernels.c \
	codec/kernels/avx2.c codec/kernels/avx512.c codec/kernels/gfni256.c codec/kernels/gfni512.c \
	codec/kernels/neon.c
tests_unit_codec_kernels_CFLAGS = $(AM_CFLAGS) -DPB_EMULATE -Wno-psabi
tests_unit_codec_kernels_LDADD = $(CODEC_TEST_LIBS)

AM_TESTS_ENVIRONMENT += export PIGGYFS_CODEC_TABLE='$(abs_top_srcdir)/tests/unit/codec_table.txt' \
	PIGGYFS_CC='$(CC) $(SANITIZE_FLAGS)';

.PHONY: soak-codec
soak-codec: tests/unit/codec_codes$(EXEEXT)
	$(AM_TESTS_ENVIRONMENT) tests/unit/codec_codes --all

EXTRA_DIST += tests/mounted/repair_reads.py
.PHONY: check-repair
check-repair: tools/piggyfs$(EXEEXT)
	$(AM_TESTS_ENVIRONMENT) $(PYTHON) -B $(srcdir)/tests/mounted/repair_reads.py

EXTRA_PROGRAMS += tests/bench/codec
CLEANFILES += tests/bench/codec$(EXEEXT)
tests_bench_codec_LDADD = codec/libcodec.la $(BASE_LAYER)

.PHONY: bench-codec
bench-codec: tests/bench/codec$(EXEEXT)
	tests/bench/codec $(CODE)

EXTRA_PROGRAMS += tests/bench/plans
CLEANFILES += tests/bench/plans$(EXEEXT)
tests_bench_plans_LDADD = $(STORE_LAYER)

.PHONY: bench-plans
bench-plans: tests/bench/plans$(EXEEXT)
	tests/bench/plans
