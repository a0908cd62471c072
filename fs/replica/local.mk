noinst_LTLIBRARIES += fs/replica/libreplica.la
fs_replica_libreplica_la_SOURCES = \
	fs/replica/apply.c fs/replica/apply.h \
	fs/replica/item.c fs/replica/item.h \
	fs/replica/receive.c fs/replica/receive.h \
	fs/replica/send.c fs/replica/send.h \
	fs/replica/stream.c fs/replica/stream.h
