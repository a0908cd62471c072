noinst_LTLIBRARIES += fs/segment/libsegment.la
fs_segment_libsegment_la_SOURCES = \
	fs/segment/cache.c fs/segment/cache.h \
	fs/segment/cells.c fs/segment/cells.h \
	fs/segment/columns.c fs/segment/columns.h \
	fs/segment/encode.c fs/segment/encode.h \
	fs/segment/fetch.c fs/segment/fetch.h \
	fs/segment/gather.c fs/segment/gather.h \
	fs/segment/pieces.c fs/segment/pieces.h \
	fs/segment/private.h \
	fs/segment/rebuild.c fs/segment/rebuild.h \
	fs/segment/segment.c fs/segment/segment.h
