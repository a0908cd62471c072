ENCRYPTION_TESTS = tests/unit/keys_test tests/unit/encrypted_file_test tests/unit/altered_test
check_PROGRAMS += $(ENCRYPTION_TESTS)
TESTS += $(ENCRYPTION_TESTS)

KEY_FIXTURE = tests/unit/key_fixture.c tests/unit/key_fixture.h tests/unit/cheap_cost.c \
	$(STORE_FIXTURE)

tests_unit_keys_test_SOURCES = tests/unit/keys_test.c $(KEY_FIXTURE)
tests_unit_keys_test_LDADD = $(STORE_LAYER) $(CMOCKA_LIBS)

tests_unit_encrypted_file_test_SOURCES = tests/unit/encrypted_file_test.c $(KEY_FIXTURE)
tests_unit_encrypted_file_test_LDADD = $(HEAL_LAYER) $(CMOCKA_LIBS)

tests_unit_altered_test_SOURCES = tests/unit/altered_test.c $(KEY_FIXTURE)
tests_unit_altered_test_LDADD = $(HEAL_LAYER) $(CMOCKA_LIBS)

# The program again, but for the cost of the key slots that it makes.
check_PROGRAMS += tests/mounted/cheap_keys
tests_mounted_cheap_keys_SOURCES = tests/unit/cheap_cost.c $(tools_piggyfs_SOURCES)
tests_mounted_cheap_keys_LDADD = $(tools_piggyfs_LDADD)

MOUNTED_TESTS += tests/mounted/test_encryption.py tests/mounted/test_keys.py
EXTRA_DIST += tests/mounted/encrypted.py
