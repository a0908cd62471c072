check_PROGRAMS += tests/unit/node_dir_test tests/unit/node_fault_test tests/unit/node_no_s3_test
TESTS += tests/unit/node_dir_test tests/unit/node_fault_test tests/unit/node_no_s3_test

NODE_FIXTURE = tests/unit/node_fixture.c tests/unit/node_fixture.h

tests_unit_node_dir_test_SOURCES = tests/unit/node_dir_test.c $(NODE_FIXTURE)
tests_unit_node_dir_test_LDADD = $(NODE_LAYER) $(CMOCKA_LIBS)

tests_unit_node_fault_test_SOURCES = tests/unit/node_fault_test.c $(NODE_FIXTURE)
tests_unit_node_fault_test_LDADD = $(NODE_LAYER) $(CMOCKA_LIBS)
tests_unit_node_fault_test_LDFLAGS = $(AM_LDFLAGS) \
	-Wl,--wrap=sys_write,--wrap=sys_read,--wrap=sys_sync,--wrap=sys_datasync \
	-Wl,--wrap=sys_rename,--wrap=sys_direct,--wrap=clock_running_ms

check_PROGRAMS += tests/unit/node_group_test
TESTS += tests/unit/node_group_test
tests_unit_node_group_test_SOURCES = tests/unit/node_group_test.c $(NODE_FIXTURE)
tests_unit_node_group_test_LDADD = $(NODE_LAYER) $(CMOCKA_LIBS)
tests_unit_node_group_test_LDFLAGS = $(AM_LDFLAGS) \
	-Wl,--wrap=sys_write,--wrap=sys_sync,--wrap=sys_rename \
	-Wl,--wrap=sys_device_identify,--wrap=cond_wait_ms

tests_unit_node_no_s3_test_SOURCES = tests/unit/node_no_s3_test.c fs/node/s3/absent.c $(NODE_FIXTURE)
tests_unit_node_no_s3_test_CFLAGS = $(AM_CFLAGS)
tests_unit_node_no_s3_test_LDADD = $(NODE_LAYER) $(CMOCKA_LIBS)

if HAVE_S3
check_PROGRAMS += tests/unit/node_s3_test
TESTS += tests/unit/node_s3_test
tests_unit_node_s3_test_SOURCES = tests/unit/node_s3_test.c $(NODE_FIXTURE)
tests_unit_node_s3_test_LDADD = $(NODE_LAYER) $(CMOCKA_LIBS)
endif
