# BENCH_FLAGS passes options, such as --dir DISK; each script has --help.
EXTRA_DIST += tests/bench/compare.py tests/bench/healing.py tests/bench/subjects.py \
	tests/bench/workloads.py
.PHONY: bench bench-heal

bench: tools/piggyfs$(EXEEXT)
	$(PYTHON) -B $(top_srcdir)/tests/bench/compare.py $(BENCH_FLAGS)

bench-heal: tools/piggyfs$(EXEEXT)
	$(PYTHON) -B $(top_srcdir)/tests/bench/healing.py $(BENCH_FLAGS)
