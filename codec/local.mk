noinst_LTLIBRARIES += codec/libcodec.la
codec_libcodec_la_LIBADD = $(ISAL_LIBS)
codec_libcodec_la_SOURCES = \
	codec/cache.c codec/cache.h \
	codec/catalogue.c \
	codec/code.c codec/code.h \
	codec/compile.c codec/program.h codec/run.c \
	codec/gf.c codec/gf.h \
	codec/graph.c codec/graph.h \
	codec/piggyback.h \
	codec/plan.c codec/plan.h \
	codec/solve.c codec/solve.h \
	codec/codes/families.h \
	codec/codes/framework.c codec/codes/framework.h \
	codec/codes/pb1.c \
	codec/codes/pb_all.c \
	codec/codes/rs.c \
	codec/kernels/isal.c \
	codec/kernels/kernel.c codec/kernels/kernel.h
