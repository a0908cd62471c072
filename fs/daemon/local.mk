noinst_LTLIBRARIES += fs/daemon/libdaemon.la
fs_daemon_libdaemon_la_SOURCES = \
	fs/daemon/daemon.c fs/daemon/daemon.h \
	fs/daemon/hook.c fs/daemon/hook.h
