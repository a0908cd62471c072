noinst_LTLIBRARIES += fs/segment/libsegment.la
fs_segment_libsegment_la_SOURCES = \
	fs/segment/altered.c fs/segment/altered.h \
	fs/segment/arrival.c fs/segment/arrival.h \
	fs/segment/cache.c fs/segment/cache.h \
	fs/segment/cells.c fs/segment/cells.h \
	fs/segment/chunks.c fs/segment/chunks.h \
	fs/segment/claims.c fs/segment/claims.h \
	fs/segment/columns.c fs/segment/columns.h \
	fs/segment/degraded.c fs/segment/degraded.h \
	fs/segment/encode.c fs/segment/encode.h \
	fs/segment/fetch.c fs/segment/fetch.h \
	fs/segment/frame_cache.c fs/segment/frame_cache.h \
	fs/segment/gather.c fs/segment/gather.h \
	fs/segment/heads.c fs/segment/heads.h \
	fs/segment/medium.c fs/segment/medium.h \
	fs/segment/pieces.c fs/segment/pieces.h \
	fs/segment/plain.c fs/segment/plain.h \
	fs/segment/plain_read.c fs/segment/plain_read.h \
	fs/segment/prefetch.c fs/segment/prefetch.h \
	fs/segment/private.h \
	fs/segment/ranges.c fs/segment/ranges.h \
	fs/segment/rebuild.c fs/segment/rebuild.h \
	fs/segment/segment.c fs/segment/segment.h
