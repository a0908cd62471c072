noinst_LTLIBRARIES += fs/segment/libsegment.la
fs_segment_libsegment_la_SOURCES = \
	fs/segment/cache.c fs/segment/cache.h \
	fs/segment/encode.c fs/segment/encode.h \
	fs/segment/fetch.c fs/segment/fetch.h \
	fs/segment/pieces.c fs/segment/pieces.h \
	fs/segment/private.h \
	fs/segment/segment.c fs/segment/segment.h
