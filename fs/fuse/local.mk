noinst_LTLIBRARIES += fs/fuse/libfusemount.la
fs_fuse_libfusemount_la_SOURCES = \
	fs/fuse/loop.c fs/fuse/loop.h \
	fs/fuse/ops.c fs/fuse/ops.h \
	fs/fuse/pages.c fs/fuse/pages.h \
	fs/fuse/session.c fs/fuse/session.h \
	fs/fuse/waits.c fs/fuse/waits.h \
	fs/fuse/wire.c fs/fuse/wire.h
