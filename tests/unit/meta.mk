check_PROGRAMS += tests/unit/meta_volume_test tests/unit/meta_tree_test
TESTS += tests/unit/meta_volume_test tests/unit/meta_tree_test

META_FIXTURE = tests/unit/meta_fixture.c tests/unit/meta_fixture.h $(NODE_FIXTURE)

tests_unit_meta_volume_test_SOURCES = tests/unit/meta_volume_test.c $(META_FIXTURE)
tests_unit_meta_volume_test_LDADD = $(META_LAYER) $(NODE_LAYER) $(CMOCKA_LIBS)

tests_unit_meta_tree_test_SOURCES = tests/unit/meta_tree_test.c $(META_FIXTURE)
tests_unit_meta_tree_test_LDADD = $(META_LAYER) $(NODE_LAYER) $(CMOCKA_LIBS)

check_PROGRAMS += tests/unit/recorder_test
TESTS += tests/unit/recorder_test
tests_unit_recorder_test_SOURCES = tests/unit/recorder_test.c $(META_FIXTURE)
tests_unit_recorder_test_LDADD = $(META_LAYER) $(NODE_LAYER) $(CMOCKA_LIBS)
