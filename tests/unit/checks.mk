check_PROGRAMS += tests/unit/stress_test tests/unit/lock_test
TESTS += tests/unit/stress_test tests/unit/lock_test tests/unit/test_layers.py
EXTRA_DIST += tests/unit/test_layers.py

tests_unit_stress_test_SOURCES = tests/unit/stress_test.c \
	tests/unit/stress_load.c tests/unit/stress_load.h
tests_unit_stress_test_LDADD = fs/files/libfiles.la $(HEAL_LAYER) $(CMOCKA_LIBS)

# It has a lock.c of its own, which checks in every build. The linker leaves the library's out.
tests_unit_lock_test_SOURCES = tests/unit/lock_test.c fs/base/lock.c
tests_unit_lock_test_CPPFLAGS = $(AM_CPPFLAGS) -DCHECK_LOCKS
tests_unit_lock_test_LDADD = $(BASE_LAYER) $(CMOCKA_LIBS)
