# BENCH_FLAGS passes options, such as --dir DISK; each script has --help.
EXTRA_DIST += tests/bench/compare.py tests/bench/healing.py tests/bench/subjects.py \
	tests/bench/workloads.py tests/bench/arrays.py tests/bench/disks.py tests/bench/spindles.py \
	tests/bench/replication.py \
	tests/bench/scale.py tests/bench/compression.py tests/bench/encryption.py
.PHONY: bench bench-heal bench-disks bench-scale

check_PROGRAMS += tests/bench/spindle tests/bench/inflate
tests_bench_inflate_LDADD = $(STORE_LAYER)
tests_bench_spindle_LDADD = $(FUSE_LIBS) -lm

bench: tools/piggyfs$(EXEEXT)
	$(PYTHON) -B $(top_srcdir)/tests/bench/compare.py $(BENCH_FLAGS)

bench-heal: tools/piggyfs$(EXEEXT)
	$(PYTHON) -B $(top_srcdir)/tests/bench/healing.py $(BENCH_FLAGS)

bench-disks: tools/piggyfs$(EXEEXT) tests/bench/spindle$(EXEEXT)
	$(PYTHON) -B $(top_srcdir)/tests/bench/disks.py $(BENCH_FLAGS)

bench-scale: tools/piggyfs$(EXEEXT) tests/bench/inflate$(EXEEXT)
	$(PYTHON) -B $(top_srcdir)/tests/bench/scale.py $(BENCH_FLAGS)
