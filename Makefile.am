# One Makefile for the whole tree. Each folder adds its part from a local.mk.
ACLOCAL_AMFLAGS = -I m4

AM_CPPFLAGS = -I$(top_srcdir) -D_GNU_SOURCE $(WIDE_TYPES_CPPFLAGS) $(LOCK_CPPFLAGS) \
	-DFUSE_USE_VERSION=312 $(FUSE_CFLAGS) $(ISAL_CFLAGS) $(SQLITE_CFLAGS) $(S3_CFLAGS) $(CMOCKA_CFLAGS) \
	$(ZSTD_CFLAGS) $(CRYPTO_CFLAGS) $(SODIUM_CFLAGS)
AM_CFLAGS = -std=c11 -pthread $(WARN_CFLAGS) $(SANITIZE_FLAGS)
# Compile each file once, position-independent. That copy serves static libraries too.
AM_LIBTOOLFLAGS = --tag=disable-static
AM_LDFLAGS = -pthread $(SANITIZE_FLAGS)

bin_PROGRAMS =
check_PROGRAMS =
EXTRA_PROGRAMS =
lib_LTLIBRARIES =
noinst_LTLIBRARIES =
check_LTLIBRARIES =
TESTS =
CLEANFILES =
EXTRA_DIST = README.md docs .ci .clang-format .clang-tidy .flake8
.PHONY:

# What a program links to use a layer: that layer and all below it.
BASE_LAYER = fs/base/libbase.la $(ISAL_LIBS)
CRYPT_LAYER = fs/crypt/libkeys.la $(CRYPTO_LIBS) $(SODIUM_LIBS) $(BASE_LAYER)
NODE_LAYER = fs/node/libnode.la $(BASE_LAYER)
META_LAYER = meta/libmeta.la $(SQLITE_LIBS) $(ISAL_LIBS)
STORE_LAYER = fs/store/libstore.la fs/segment/libsegment.la fs/journal/libjournal.la \
	fs/members/libmembers.la fs/format/libformat.la codec/libcodec.la $(META_LAYER) \
	fs/node/libnode.la $(CRYPT_LAYER)
HEAL_LAYER = fs/heal/libheal.la fs/snapshots/libsnapshots.la $(STORE_LAYER)
FILES_LAYER = fs/files/libfiles.la $(STORE_LAYER)
REPLICA_LAYER = fs/replica/libreplica.la fs/files/libfiles.la $(HEAL_LAYER)
CONTROL_LAYER = fs/control/libcontrol.la $(REPLICA_LAYER)
DAEMON_LAYER = fs/daemon/libdaemon.la fs/fuse/libfusemount.la $(CONTROL_LAYER) $(FUSE_LIBS)

include codec/local.mk
include meta/local.mk
include fs/base/local.mk
include fs/crypt/local.mk
include fs/node/local.mk
include fs/format/local.mk
include fs/members/local.mk
include fs/segment/local.mk
include fs/journal/local.mk
include fs/store/local.mk
include fs/heal/local.mk
include fs/files/local.mk
include fs/snapshots/local.mk
include fs/replica/local.mk
include fs/fuse/local.mk
include fs/control/local.mk
include fs/daemon/local.mk
include tools/local.mk
include tools/system.mk
include tests/local.mk

# The objects of the product, as this configuration builds it. Automake names each list after its
# library or program.
PRODUCT_OBJECTS = $(foreach target,$(noinst_LTLIBRARIES) $(bin_PROGRAMS:$(EXEEXT)=), \
	$($(subst .,_,$(subst /,_,$(target)))_OBJECTS))
LAYERS = $(PYTHON) -B $(srcdir)/.ci/layers.py --source $(srcdir)

.PHONY: lint check-layers suggest-order
lint: config.h
	MAKE='$(MAKE)' $(srcdir)/.ci/lint -std=c11 $(DEFS) -I. $(AM_CPPFLAGS) $(CPPFLAGS)

check-layers: all
	@$(LAYERS) $(PRODUCT_OBJECTS)

# For example: make suggest-order FOLDER=fs/store
suggest-order: all
	@$(LAYERS) --suggest '$(FOLDER)' $(PRODUCT_OBJECTS)
