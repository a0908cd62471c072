check_PROGRAMS += tests/unit/test_words
TESTS += tests/unit/test_words
tests_unit_test_words_LDADD = tools/libcli.la $(BASE_LAYER) $(CMOCKA_LIBS)
