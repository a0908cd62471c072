check_PROGRAMS += tests/unit/test_words
TESTS += tests/unit/test_words
tests_unit_test_words_LDADD = tools/libcli.la $(CRYPT_LAYER) $(CMOCKA_LIBS)

check_PROGRAMS += tests/unit/test_message
TESTS += tests/unit/test_message
tests_unit_test_message_LDADD = tools/libcli.la $(CONTROL_LAYER) $(CMOCKA_LIBS)
