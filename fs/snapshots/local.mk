noinst_LTLIBRARIES += fs/snapshots/libsnapshots.la
fs_snapshots_libsnapshots_la_SOURCES = \
	fs/snapshots/diff.c \
	fs/snapshots/find.c fs/snapshots/find.h \
	fs/snapshots/periods.c fs/snapshots/periods.h \
	fs/snapshots/scheduler.c fs/snapshots/scheduler.h \
	fs/snapshots/snapshots.c fs/snapshots/snapshots.h
