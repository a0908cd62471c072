check_PROGRAMS += tests/unit/arrange_test tests/unit/reorder_test
TESTS += tests/unit/arrange_test tests/unit/reorder_test

ORDER_FIXTURE = tests/unit/order_fixture.c tests/unit/order_fixture.h $(NODE_FIXTURE)
ORDER_WRAPS = -Wl,--wrap=clock_ms,--wrap=clock_sleep_ms \
	-Wl,--wrap=sys_device_identify,--wrap=sources_read

tests_unit_arrange_test_SOURCES = tests/unit/arrange_test.c $(ORDER_FIXTURE)
tests_unit_arrange_test_LDADD = fs/files/libfiles.la $(HEAL_LAYER) $(CMOCKA_LIBS)
tests_unit_arrange_test_LDFLAGS = $(AM_LDFLAGS) $(ORDER_WRAPS)

tests_unit_reorder_test_SOURCES = tests/unit/reorder_test.c $(ORDER_FIXTURE)
tests_unit_reorder_test_LDADD = fs/files/libfiles.la $(HEAL_LAYER) $(CMOCKA_LIBS)
tests_unit_reorder_test_LDFLAGS = $(AM_LDFLAGS) $(ORDER_WRAPS)

check_PROGRAMS += tests/unit/snapshot_history_test
TESTS += tests/unit/snapshot_history_test

HISTORY_FIXTURE = tests/unit/history.c tests/unit/history.h $(ORDER_FIXTURE)

tests_unit_snapshot_history_test_SOURCES = tests/unit/snapshot_history_test.c $(HISTORY_FIXTURE)
tests_unit_snapshot_history_test_LDADD = fs/files/libfiles.la $(HEAL_LAYER) $(CMOCKA_LIBS)
tests_unit_snapshot_history_test_LDFLAGS = $(AM_LDFLAGS) $(ORDER_WRAPS)

check_PROGRAMS += tests/unit/snapshot_test
TESTS += tests/unit/snapshot_test
tests_unit_snapshot_test_SOURCES = tests/unit/snapshot_test.c $(HISTORY_FIXTURE)
tests_unit_snapshot_test_LDADD = fs/files/libfiles.la $(HEAL_LAYER) $(CMOCKA_LIBS)
tests_unit_snapshot_test_LDFLAGS = $(AM_LDFLAGS) $(ORDER_WRAPS) -Wl,--wrap=store_begin

check_PROGRAMS += tests/unit/replica_test
TESTS += tests/unit/replica_test
tests_unit_replica_test_SOURCES = tests/unit/replica_test.c $(HISTORY_FIXTURE)
tests_unit_replica_test_LDADD = $(REPLICA_LAYER) $(CMOCKA_LIBS)
tests_unit_replica_test_LDFLAGS = $(AM_LDFLAGS) $(ORDER_WRAPS)
