MOUNTED_TESTS += tests/mounted/test_snapshots.py tests/mounted/test_snapshot_faults.py \
	tests/mounted/test_schedule.py tests/mounted/test_clones.py tests/mounted/test_replication.py
EXTRA_DIST += tests/mounted/snapshots.py tests/mounted/samba.py tests/bench/snapshot_aims.py

check_PROGRAMS += tests/unit/schedule_test
TESTS += tests/unit/schedule_test
tests_unit_schedule_test_LDADD = fs/snapshots/libsnapshots.la $(STORE_LAYER) $(CMOCKA_LIBS)

.PHONY: check-samba bench-snapshots

check-samba: all
	$(AM_TESTS_ENVIRONMENT) $(PYTHON) $(srcdir)/tests/mounted/samba.py

bench-snapshots: tools/piggyfs$(EXEEXT)
	$(PYTHON) -B $(top_srcdir)/tests/bench/snapshot_aims.py $(BENCH_FLAGS)
