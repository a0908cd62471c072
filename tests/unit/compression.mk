check_PROGRAMS += tests/unit/packing_test
TESTS += tests/unit/packing_test

tests_unit_packing_test_SOURCES = tests/unit/packing_test.c
tests_unit_packing_test_LDADD = $(STORE_LAYER) $(CMOCKA_LIBS)
