# libFuzzer needs clang, whatever builds the rest, so the parsers are compiled again here. The linker
# drops what the targets do not reach.
FUZZ_OWN = tests/fuzz/fuzz.c tests/fuzz/control.c tests/fuzz/journal.c tests/fuzz/meta.c \
	tests/fuzz/store.c tests/fuzz/stream.c tests/fuzz/encrypted.c
FUZZ_FILES = $(FUZZ_OWN) $(filter %.c,$(fs_base_libbase_la_SOURCES) $(meta_libmeta_la_SOURCES)) \
	fs/format/frame.c fs/journal/copies.c fs/format/layout.c fs/format/record.c \
	fs/format/framing.c fs/format/compress.c fs/format/packing.c \
	fs/format/schedule.c fs/format/setting.c \
	fs/format/root.c fs/control/message.c fs/control/command.c fs/heal/status.c fs/heal/lost.c \
	fs/control/batch.c fs/snapshots/snapshots.c fs/format/token.c fs/replica/stream.c \
	fs/replica/item.c fs/store/versions.c fs/files/xattr.c fs/files/acl.c \
	$(filter %.c,$(fs_crypt_libkeys_la_SOURCES)) fs/format/file_head.c
if HAVE_S3
FUZZ_FILES += tests/fuzz/s3.c fs/node/s3/holder.c fs/node/s3/range.c fs/node/s3/xml.c
endif
FUZZ_OBJS = $(FUZZ_FILES:%.c=tests/fuzz/obj/%.o)
FUZZ_FLAGS = -g -O1 -pthread -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all
FUZZ_SECONDS = 600

TESTS += tests/fuzz/test_fuzz.py
EXTRA_DIST += $(FUZZ_OWN) tests/fuzz/s3.c tests/fuzz/fuzz.h tests/fuzz/test_fuzz.py
CLEANFILES += tests/fuzz/fuzz $(FUZZ_OBJS) tests/fuzz/short/*/* tests/fuzz/short/*.log

if HAVE_FUZZER
FUZZ_PROGRAM = tests/fuzz/fuzz
endif
tests/fuzz/test_fuzz.log: $(FUZZ_PROGRAM)

tests/fuzz/obj/%.o: %.c config.h $(wildcard $(addprefix $(srcdir)/,fs/*/*.h meta/*.h tests/fuzz/*.h))
	$(AM_V_CC)$(MKDIR_P) $(@D) && $(CLANG) -std=c11 -include config.h $(AM_CPPFLAGS) $(CPPFLAGS) \
		$(FUZZ_FLAGS) -ffunction-sections -fdata-sections -c $< -o $@

tests/fuzz/fuzz: $(FUZZ_OBJS)
	$(AM_V_CCLD)$(CLANG) $(FUZZ_FLAGS) -Wl,--gc-sections,-z,start-stop-gc $(FUZZ_OBJS) $(LDFLAGS) \
		$(ISAL_LIBS) $(SQLITE_LIBS) $(ZSTD_LIBS) $(CRYPTO_LIBS) $(SODIUM_LIBS) $(S3_LIBS) -o $@

.PHONY: fuzz
fuzz: $(FUZZ_PROGRAM)
	$(AM_TESTS_ENVIRONMENT) PIGGYFS_FUZZ_SECONDS=$(FUZZ_SECONDS) \
		$(PYTHON) $(srcdir)/tests/fuzz/test_fuzz.py $(FUZZ_TARGETS)
