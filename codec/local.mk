noinst_LTLIBRARIES += codec/libcodec.la
codec_libcodec_la_LIBADD = $(ISAL_LIBS)
codec_libcodec_la_SOURCES = \
	codec/cache.c codec/cache.h \
	codec/catalogue.c \
	codec/code.h \
	codec/compile.c codec/program.h codec/run.c \
	codec/gf.c codec/gf.h \
	codec/graph.c codec/graph.h \
	codec/lookup.c \
	codec/open.c \
	codec/piggyback.h \
	codec/plan.c codec/plan.h \
	codec/search.c codec/search.h \
	codec/solve.c codec/solve.h \
	codec/codes/array.c \
	codec/codes/clay.c \
	codec/codes/families.h \
	codec/codes/framework.c \
	codec/codes/framework.h \
	codec/codes/less.c \
	codec/codes/lrc.c \
	codec/codes/pb1.c \
	codec/codes/pb2.c \
	codec/codes/pb3.c \
	codec/codes/pb_all.c \
	codec/codes/pb_all2.c \
	codec/codes/pb_gray.c \
	codec/codes/pb_radix.c \
	codec/codes/pb_binary.c \
	codec/codes/pm_msr.c \
	codec/codes/rotated_rs.c \
	codec/codes/rs.c \
	codec/codes/zigzag.c \
	codec/kernels/avx2.c \
	codec/kernels/avx512.c \
	codec/kernels/choose.c \
	codec/kernels/gfni.h \
	codec/kernels/nibbles.h \
	codec/kernels/fused.h \
	codec/kernels/gfni256.c \
	codec/kernels/gfni512.c \
	codec/kernels/inline.h \
	codec/kernels/isal.c \
	codec/kernels/kernel.h \
	codec/kernels/neon.c \
	codec/kernels/x86.h

# The installed library. Names that start with pb__ stay inside it.
lib_LTLIBRARIES += codec/libpiggyback.la
codec_libpiggyback_la_SOURCES =
codec_libpiggyback_la_LIBTOOLFLAGS =
codec_libpiggyback_la_LIBADD = codec/libcodec.la
codec_libpiggyback_la_LDFLAGS = $(AM_LDFLAGS) -version-info 1:0:1 -export-symbols-regex '^pb_[a-z]'
include_HEADERS = codec/piggyback.h
pkgconfigdir = $(libdir)/pkgconfig
pkgconfig_DATA = codec/piggyback.pc

.PHONY: charts
charts: tools/piggyfs$(EXEEXT)
	$(PYTHON) $(srcdir)/docs/charts.py tools/piggyfs$(EXEEXT) $(srcdir)/docs
