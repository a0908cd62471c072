noinst_LTLIBRARIES += fs/store/libstore.la
fs_store_libstore_la_SOURCES = \
	fs/store/admit.c \
	fs/store/ahead.c fs/store/ahead.h \
	fs/store/backlog.c fs/store/backlog.h \
	fs/store/assemble.c fs/store/assemble.h \
	fs/store/catalog.c fs/store/catalog.h \
	fs/store/census.c fs/store/census.h \
	fs/store/checkpoint.c fs/store/checkpoint.h \
	fs/store/close.c fs/store/close.h \
	fs/store/collect.c fs/store/collect.h \
	fs/store/commit.c fs/store/commit.h \
	fs/store/create.c \
	fs/store/keys.c fs/store/keys.h \
	fs/store/moves.c fs/store/moves.h \
	fs/store/open.c fs/store/open.h \
	fs/store/parts.c fs/store/parts.h \
	fs/store/patient.c \
	fs/store/private.h \
	fs/store/read.c \
	fs/store/recover.c fs/store/recover.h \
	fs/store/recount.c fs/store/recount.h \
	fs/store/regions.c fs/store/regions.h \
	fs/store/reorder.c fs/store/reorder.h \
	fs/store/replay.c fs/store/replay.h \
	fs/store/restore.c fs/store/restore.h \
	fs/store/rewrite.c fs/store/rewrite.h \
	fs/store/rows.c fs/store/rows.h \
	fs/store/save.c fs/store/save.h \
	fs/store/seal.c \
	fs/store/settings.c fs/store/settings.h \
	fs/store/sidecar.c fs/store/sidecar.h \
	fs/store/store.h \
	fs/store/threads.c fs/store/threads.h \
	fs/store/trouble.c \
	fs/store/unlock.c fs/store/unlock.h \
	fs/store/unsealed.c fs/store/unsealed.h \
	fs/store/upgrade.c fs/store/upgrade.h \
	fs/store/usage.c \
	fs/store/verdict.c fs/store/verdict.h \
	fs/store/versions.c fs/store/versions.h
