noinst_LTLIBRARIES += fs/store/libstore.la
fs_store_libstore_la_SOURCES = \
	fs/store/admit.c \
	fs/store/attach.c fs/store/attach.h \
	fs/store/ballast.c fs/store/ballast.h \
	fs/store/cache.c fs/store/cache.h \
	fs/store/checkpoint.c fs/store/checkpoint.h \
	fs/store/commit.c fs/store/commit.h \
	fs/store/create.c \
	fs/store/damage.c fs/store/damage.h \
	fs/store/enlist.c fs/store/enlist.h \
	fs/store/examine.c fs/store/examine.h \
	fs/store/fetch.c fs/store/fetch.h \
	fs/store/frame.c fs/store/frame.h \
	fs/store/history.c fs/store/history.h \
	fs/store/journal.c fs/store/journal.h \
	fs/store/journal_copies.c fs/store/journal_copies.h \
	fs/store/layout.c fs/store/layout.h \
	fs/store/left_out.c fs/store/left_out.h \
	fs/store/members.c fs/store/members.h \
	fs/store/open.c fs/store/open.h \
	fs/store/patience.c fs/store/patience.h \
	fs/store/place.c fs/store/place.h \
	fs/store/publish.c fs/store/publish.h \
	fs/store/read.c \
	fs/store/record.c fs/store/record.h \
	fs/store/recover.c fs/store/recover.h \
	fs/store/replay.c fs/store/replay.h \
	fs/store/root.c fs/store/root.h \
	fs/store/segments.c fs/store/segments.h \
	fs/store/shape.c fs/store/shape.h \
	fs/store/sidecar.c fs/store/sidecar.h \
	fs/store/slips.c fs/store/slips.h \
	fs/store/space.c fs/store/space.h \
	fs/store/store.h \
	fs/store/trouble.c \
	fs/store/unsealed.c fs/store/unsealed.h \
	fs/store/verdict.c fs/store/verdict.h \
	fs/store/volume.c fs/store/volume.h \
	fs/store/watch.c fs/store/watch.h
