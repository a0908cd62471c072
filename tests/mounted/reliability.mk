MOUNTED_TESTS += tests/mounted/test_access.py tests/mounted/test_crash.py \
	tests/mounted/test_damage.py tests/mounted/test_fsck.py tests/mounted/test_history.py \
	tests/mounted/test_failing.py tests/mounted/test_full.py tests/mounted/test_host.py \
	tests/mounted/test_hung.py tests/mounted/test_journal_nodes.py tests/mounted/test_recover.py \
	tests/mounted/test_old_copies.py
EXTRA_DIST += tests/mounted/faults.py

check_PROGRAMS += tests/mounted/moody_disk
tests_mounted_moody_disk_LDADD = $(FUSE_LIBS)

# 200 kills, 50 power cuts, and a hung node at the default deadline.
.PHONY: check-crash
check-crash: tools/piggyfs$(EXEEXT) tests/mounted/moody_disk$(EXEEXT)
	$(AM_TESTS_ENVIRONMENT) export PIGGYFS_FULL=1; \
		$(PYTHON) $(srcdir)/tests/mounted/test_crash.py && \
		$(PYTHON) $(srcdir)/tests/mounted/test_hung.py
