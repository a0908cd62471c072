# What a large volume does in place of reading all of its rows, shards and journal.
MOUNTED_TESTS += tests/mounted/test_large.py
check_PROGRAMS += tests/unit/census_test tests/unit/large_test
TESTS += tests/unit/census_test tests/unit/large_test

tests_unit_census_test_SOURCES = tests/unit/census_test.c $(NODE_FIXTURE)
tests_unit_census_test_LDADD = $(STORE_LAYER) $(CMOCKA_LIBS)

tests_unit_large_test_SOURCES = tests/unit/large_test.c $(STORE_FIXTURE)
tests_unit_large_test_LDADD = fs/files/libfiles.la $(HEAL_LAYER) $(CMOCKA_LIBS)
tests_unit_large_test_LDFLAGS = $(AM_LDFLAGS) \
	-Wl,--wrap=node_list,--wrap=node_read,--wrap=segment_from_row,--wrap=sys_stamp
