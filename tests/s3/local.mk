EXTRA_DIST += tests/s3/bench.py tests/s3/ceph.py tests/s3/proxy.py tests/s3/service.py \
	tests/s3/test_backend.py tests/s3/test_limits.py tests/s3/test_ranges.py tests/s3/test_s3.py \
	tests/s3/test_volume.py

.PHONY: check-s3 bench-s3

if HAVE_S3
TESTS += tests/s3/test_s3.py
check_PROGRAMS += tests/s3/node_shell
tests_s3_node_shell_SOURCES = tests/s3/node_shell.c
tests_s3_node_shell_LDADD = $(NODE_LAYER)
tests_s3_node_shell_LDFLAGS = $(AM_LDFLAGS) -Wl,--wrap=clock_wall

check_PROGRAMS += tests/unit/node_s3_files_test
TESTS += tests/unit/node_s3_files_test
tests_unit_node_s3_files_test_SOURCES = tests/unit/node_s3_files_test.c $(NODE_FIXTURE)
tests_unit_node_s3_files_test_LDADD = $(NODE_LAYER) $(CMOCKA_LIBS)

check-s3: all tests/s3/node_shell$(EXEEXT) tests/mounted/cheap_keys$(EXEEXT)
	$(AM_TESTS_ENVIRONMENT) PIGGYFS_FULL=1 $(PYTHON) $(srcdir)/tests/s3/test_s3.py

bench-s3: all
	$(AM_TESTS_ENVIRONMENT) $(PYTHON) $(srcdir)/tests/s3/bench.py $(BENCH_FLAGS)
else
check-s3 bench-s3:
	@echo "this build has no S3 support: configure --with-s3 says what is missing" >&2; exit 1
endif
