noinst_LTLIBRARIES += fs/files/libfiles.la
fs_files_libfiles_la_SOURCES = \
	fs/files/acl.c fs/files/acl.h \
	fs/files/ahead.c \
	fs/files/attr.c \
	fs/files/change.c \
	fs/files/clone.c \
	fs/files/data.c \
	fs/files/files.h \
	fs/files/holds.c \
	fs/files/inode.c \
	fs/files/names.c \
	fs/files/operation.c \
	fs/files/private.h \
	fs/files/read.c \
	fs/files/reap.c \
	fs/files/snapshots.c \
	fs/files/sparse.c \
	fs/files/trails.c \
	fs/files/trim.c \
	fs/files/volume.c \
	fs/files/xattr.c
