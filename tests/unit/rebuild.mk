check_PROGRAMS += tests/unit/rebuild_test tests/unit/turns_test
TESTS += tests/unit/rebuild_test tests/unit/turns_test

tests_unit_rebuild_test_SOURCES = tests/unit/rebuild_test.c $(STORE_FIXTURE)
tests_unit_rebuild_test_LDADD = $(HEAL_LAYER) $(CMOCKA_LIBS)
tests_unit_rebuild_test_LDFLAGS = $(AM_LDFLAGS) \
	-Wl,--wrap=sys_device_identify,--wrap=sys_write,--wrap=buf_new \
	-Wl,--wrap=node_read,--wrap=node_put,--wrap=node_list

tests_unit_turns_test_SOURCES = tests/unit/turns_test.c $(NODE_FIXTURE)
tests_unit_turns_test_LDADD = $(NODE_LAYER) $(CMOCKA_LIBS)
tests_unit_turns_test_LDFLAGS = $(AM_LDFLAGS) \
	-Wl,--wrap=sys_device_identify,--wrap=sys_read,--wrap=sys_write,--wrap=cond_wait_ms \
	-Wl,--wrap=clock_ms
