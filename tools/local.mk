noinst_LTLIBRARIES += tools/libcli.la
tools_libcli_la_SOURCES = \
	tools/cli.c tools/cli.h \
	tools/quote.c tools/quote.h \
	tools/units.c tools/units.h
