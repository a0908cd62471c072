noinst_LTLIBRARIES += fs/journal/libjournal.la
fs_journal_libjournal_la_SOURCES = \
	fs/journal/append.c fs/journal/copies.c fs/journal/copies.h \
	fs/journal/index.c fs/journal/index.h \
	fs/journal/journal.c fs/journal/journal.h fs/journal/list.c fs/journal/list.h \
	fs/journal/load.c fs/journal/private.h fs/journal/restore.c fs/journal/trim.c
