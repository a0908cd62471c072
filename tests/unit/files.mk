check_PROGRAMS += tests/unit/files_names_test tests/unit/files_data_test
TESTS += tests/unit/files_names_test tests/unit/files_data_test

FILES_FIXTURE = tests/unit/files_fixture.c tests/unit/files_fixture.h $(NODE_FIXTURE)

tests_unit_files_names_test_SOURCES = tests/unit/files_names_test.c $(FILES_FIXTURE)
tests_unit_files_names_test_LDADD = $(FILES_LAYER) $(CMOCKA_LIBS)

tests_unit_files_data_test_SOURCES = tests/unit/files_data_test.c $(FILES_FIXTURE)
tests_unit_files_data_test_LDADD = $(FILES_LAYER) $(CMOCKA_LIBS)
tests_unit_files_data_test_LDFLAGS = $(AM_LDFLAGS) \
	-Wl,--wrap=clock_sleep_ms,--wrap=store_read_ahead_unlock,--wrap=store_begin

check_PROGRAMS += tests/unit/files_reads_test
TESTS += tests/unit/files_reads_test
tests_unit_files_reads_test_SOURCES = tests/unit/files_reads_test.c $(NODE_FIXTURE)
tests_unit_files_reads_test_LDADD = $(FILES_LAYER) $(CMOCKA_LIBS)
tests_unit_files_reads_test_LDFLAGS = $(AM_LDFLAGS) \
	-Wl,--wrap=node_read,--wrap=members_sets,--wrap=budget_limit,--wrap=clock_ms

check_PROGRAMS += tests/unit/append_test
TESTS += tests/unit/append_test
tests_unit_append_test_SOURCES = tests/unit/append_test.c $(FILES_FIXTURE)
tests_unit_append_test_LDADD = $(FILES_LAYER) $(CMOCKA_LIBS)
