check_PROGRAMS += tests/unit/spool_test tests/unit/readers_test
TESTS += tests/unit/spool_test tests/unit/readers_test
MOUNTED_TESTS += tests/mounted/test_readers.py

tests_unit_spool_test_SOURCES = tests/unit/spool_test.c $(META_FIXTURE)
tests_unit_spool_test_LDADD = $(META_LAYER) $(NODE_LAYER) $(CMOCKA_LIBS)
tests_unit_spool_test_LDFLAGS = $(AM_LDFLAGS) -Wl,--wrap=pwrite64,--wrap=fdatasync

tests_unit_readers_test_SOURCES = tests/unit/readers_test.c $(FILES_FIXTURE)
tests_unit_readers_test_LDADD = $(FILES_LAYER) $(CMOCKA_LIBS)
tests_unit_readers_test_LDFLAGS = $(AM_LDFLAGS) \
	-Wl,--wrap=sharing_give_way,--wrap=meta_spool_write,--wrap=pages_check_frame \
	-Wl,--wrap=journal_append,--wrap=cond_wait
