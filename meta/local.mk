noinst_LTLIBRARIES += meta/libmeta.la
meta_libmeta_la_SOURCES = \
	meta/append.c meta/append.h \
	meta/changes.c meta/changes.h \
	meta/changeset.c meta/changeset.h \
	meta/check.c meta/check.h \
	meta/check_inode.c \
	meta/check_past.c meta/check_past.h meta/check_rule.h \
	meta/compare.c meta/compare.h \
	meta/dirent.c meta/dirent.h \
	meta/empty_file.c meta/empty_file.h \
	meta/encrypted_io.c meta/encrypted_io.h meta/encryption.h \
	meta/extent.c meta/extent.h \
	meta/extent_row.c meta/extent_row.h \
	meta/fold.c meta/fold.h \
	meta/head.c meta/head.h \
	meta/image.c meta/image.h \
	meta/inode.c meta/inode.h meta/inode_row.h \
	meta/log_index.c meta/log_index.h \
	meta/meta.h \
	meta/open.c \
	meta/pages.c meta/pages.h \
	meta/past.c meta/past.h \
	meta/private.h \
	meta/purge.c meta/purge.h \
	meta/receiving.c meta/receiving.h \
	meta/recorder.c meta/recorder.h \
	meta/schema.c meta/schema.h \
	meta/segment.c meta/segment.h \
	meta/setting.c meta/setting.h \
	meta/shared.c meta/shared.h \
	meta/sharing.c meta/sharing.h \
	meta/snapshot.c meta/snapshot.h \
	meta/spool.c meta/spool.h meta/spool_io.h \
	meta/sql.c meta/sql.h \
	meta/watch.c meta/watch.h \
	meta/xattr.c meta/xattr.h
