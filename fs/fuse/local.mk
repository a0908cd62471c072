noinst_LTLIBRARIES += fs/fuse/libdaemon.la
fs_fuse_libdaemon_la_SOURCES = \
	fs/fuse/channel.c fs/fuse/channel.h \
	fs/fuse/child.c fs/fuse/child.h \
	fs/fuse/client.c fs/fuse/client.h \
	fs/fuse/control.c fs/fuse/control.h \
	fs/fuse/daemon.c fs/fuse/daemon.h \
	fs/fuse/hook.c fs/fuse/hook.h \
	fs/fuse/loop.c fs/fuse/loop.h \
	fs/fuse/message.c fs/fuse/message.h \
	fs/fuse/mounts.c fs/fuse/mounts.h \
	fs/fuse/pages.c fs/fuse/pages.h \
	fs/fuse/request.c fs/fuse/request.h \
	fs/fuse/wire.c fs/fuse/wire.h \
	fs/fuse/session.c fs/fuse/session.h \
	fs/fuse/signals.c fs/fuse/signals.h \
	fs/fuse/waits.c fs/fuse/waits.h \
	fs/fuse/ops.c fs/fuse/ops.h
