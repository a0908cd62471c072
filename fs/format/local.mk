noinst_LTLIBRARIES += fs/format/libformat.la
fs_format_libformat_la_LIBADD = $(ZSTD_LIBS)
fs_format_libformat_la_SOURCES = \
	fs/format/codes.c fs/format/codes.h \
	fs/format/compress.c fs/format/compress.h \
	fs/format/defaults.c fs/format/defaults.h \
	fs/format/frame.c fs/format/frame.h \
	fs/format/framing.c fs/format/framing.h \
	fs/format/layout.c fs/format/layout.h \
	fs/format/packing.c fs/format/packing.h \
	fs/format/plan_cost.c fs/format/plan_cost.h \
	fs/format/record.c fs/format/record.h \
	fs/format/root.c fs/format/root.h \
	fs/format/schedule.c fs/format/schedule.h \
	fs/format/setting.c fs/format/setting.h \
	fs/format/shape.c fs/format/shape.h \
	fs/format/token.c fs/format/token.h
