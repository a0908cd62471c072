check_PROGRAMS += tests/unit/packing_test tests/unit/compression_test
TESTS += tests/unit/packing_test tests/unit/compression_test
MOUNTED_TESTS += tests/mounted/test_compression.py

tests_unit_packing_test_SOURCES = tests/unit/packing_test.c
tests_unit_packing_test_LDADD = $(STORE_LAYER) $(CMOCKA_LIBS)

tests_unit_compression_test_SOURCES = tests/unit/compression_test.c $(ORDER_FIXTURE)
tests_unit_compression_test_LDADD = fs/files/libfiles.la fs/snapshots/libsnapshots.la \
	$(HEAL_LAYER) $(CMOCKA_LIBS)
tests_unit_compression_test_LDFLAGS = $(AM_LDFLAGS) $(ORDER_WRAPS) -Wl,--wrap=compress_frame \
	-Wl,--wrap=decompress_frame
