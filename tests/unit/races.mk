check_PROGRAMS += tests/unit/races_test
TESTS += tests/unit/races_test

tests_unit_races_test_SOURCES = tests/unit/races_test.c $(STORE_FIXTURE)
tests_unit_races_test_LDADD = $(HEAL_LAYER) $(CMOCKA_LIBS)
tests_unit_races_test_LDFLAGS = $(AM_LDFLAGS) \
	-Wl,--wrap=node_put,--wrap=node_put_new,--wrap=node_read,--wrap=pool_run \
	-Wl,--wrap=cond_wait,--wrap=cond_wait_ms,--wrap=clock_sleep_ms
