MOUNTED_TESTS += tests/mounted/test_posix.py tests/mounted/test_model.py \
	tests/mounted/test_programs.py tests/mounted/test_space.py tests/mounted/test_small_writes.py
EXTRA_DIST += tests/mounted/syscalls.py tests/mounted/pjdfstest.py tests/bench/many_files.py

.PHONY: check-model check-programs check-space check-pjdfstest bench-files

check-model check-programs check-space: all
	$(AM_TESTS_ENVIRONMENT) PIGGYFS_FULL=1 $(PYTHON) $(srcdir)/tests/mounted/test_$(@:check-%=%).py

check-pjdfstest: all
	$(AM_TESTS_ENVIRONMENT) $(PYTHON) $(srcdir)/tests/mounted/pjdfstest.py

bench-files: all
	$(AM_TESTS_ENVIRONMENT) PIGGYFS_FULL=1 $(PYTHON) $(srcdir)/tests/bench/many_files.py
