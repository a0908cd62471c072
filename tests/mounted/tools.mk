# These have a full size too, which `make check-full` runs.
SIZED_TESTS = \
	tests/mounted/test_story.py \
	tests/mounted/test_disks.py \
	tests/mounted/test_reshape.py

MOUNTED_TESTS += $(SIZED_TESTS) \
	tests/mounted/test_system.py \
	tests/mounted/test_daemon.py \
	tests/mounted/test_finding.py \
	tests/mounted/test_kernel_cache.py \
	tests/mounted/test_order.py \
	tests/mounted/test_waiting.py \
	tests/mounted/test_cli.py \
	tests/mounted/test_skips.py \
	tests/mounted/test_harness.py
EXTRA_DIST += tests/mounted/sandbox.py tests/mounted/test_install.py tests/mounted/workload.py

.PHONY: check-full check-install
check-full: all
	$(AM_TESTS_ENVIRONMENT) for test in $(SIZED_TESTS); do \
		PIGGYFS_FULL=1 $(PYTHON) $(srcdir)/$$test || exit; \
	done

check-install: all deb
	$(AM_TESTS_ENVIRONMENT) env -u MAKEFLAGS $(PYTHON) $(srcdir)/tests/mounted/test_install.py
