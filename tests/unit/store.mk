STORE_TESTS = tests/unit/base_test tests/unit/store_format_test tests/unit/store_test \
	tests/unit/store_open_test tests/unit/heal_test tests/unit/trust_test tests/unit/bypass_test
check_PROGRAMS += $(STORE_TESTS)
TESTS += $(STORE_TESTS)

STORE_FIXTURE = tests/unit/store_fixture.c tests/unit/store_fixture.h $(NODE_FIXTURE)

tests_unit_base_test_SOURCES = tests/unit/base_test.c
tests_unit_base_test_LDADD = $(BASE_LAYER) $(CMOCKA_LIBS)

tests_unit_store_format_test_SOURCES = tests/unit/store_format_test.c
tests_unit_store_format_test_LDADD = $(STORE_LAYER) $(CMOCKA_LIBS)

tests_unit_store_test_SOURCES = tests/unit/store_test.c $(STORE_FIXTURE)
tests_unit_store_test_LDADD = $(STORE_LAYER) $(CMOCKA_LIBS)
tests_unit_store_test_LDFLAGS = $(AM_LDFLAGS) -Wl,--wrap=sys_sync

tests_unit_store_open_test_SOURCES = tests/unit/store_open_test.c $(STORE_FIXTURE)
tests_unit_store_open_test_LDADD = $(STORE_LAYER) $(CMOCKA_LIBS)

tests_unit_trust_test_SOURCES = tests/unit/trust_test.c $(STORE_FIXTURE)
tests_unit_trust_test_LDADD = $(STORE_LAYER) $(CMOCKA_LIBS)

tests_unit_bypass_test_SOURCES = tests/unit/bypass_test.c $(STORE_FIXTURE)
tests_unit_bypass_test_LDADD = $(HEAL_LAYER) $(CMOCKA_LIBS)
tests_unit_bypass_test_LDFLAGS = $(AM_LDFLAGS) -Wl,--wrap=sys_rename

tests_unit_heal_test_SOURCES = tests/unit/heal_test.c $(STORE_FIXTURE)
tests_unit_heal_test_LDADD = $(HEAL_LAYER) $(CMOCKA_LIBS)
tests_unit_heal_test_LDFLAGS = $(AM_LDFLAGS) -Wl,--wrap=sys_unlink,--wrap=sys_write \
	-Wl,--wrap=sys_read

check_PROGRAMS += tests/unit/seal_test
TESTS += tests/unit/seal_test
tests_unit_seal_test_SOURCES = tests/unit/seal_test.c $(STORE_FIXTURE)
tests_unit_seal_test_LDADD = $(STORE_LAYER) $(CMOCKA_LIBS)
tests_unit_seal_test_LDFLAGS = $(AM_LDFLAGS) \
	-Wl,--wrap=sys_sync,--wrap=sys_space,--wrap=sys_limits \
	-Wl,--wrap=sys_device_identify,--wrap=clock_ms
