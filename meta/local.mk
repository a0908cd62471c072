noinst_LTLIBRARIES += meta/libmeta.la
meta_libmeta_la_SOURCES = \
	meta/changes.c meta/changes.h \
	meta/image.c meta/image.h \
	meta/meta.c meta/meta.h \
	meta/schema.c \
	meta/segment.c meta/segment.h \
	meta/sql.c meta/sql.h
