MOUNTED_TESTS += tests/mounted/test_slips.py tests/mounted/test_shard_size.py

check_PROGRAMS += tests/unit/sys_device_test
TESTS += tests/unit/sys_device_test
tests_unit_sys_device_test_LDADD = $(NODE_LAYER) $(CMOCKA_LIBS)
