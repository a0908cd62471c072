noinst_LTLIBRARIES += fs/journal/libjournal.la
fs_journal_libjournal_la_SOURCES = \
	fs/journal/copies.c fs/journal/copies.h \
	fs/journal/journal.c fs/journal/journal.h
