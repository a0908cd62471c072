noinst_LTLIBRARIES += fs/base/libbase.la
fs_base_libbase_la_SOURCES = \
	fs/base/bits.h \
	fs/base/budget.c fs/base/budget.h \
	fs/base/buf.c fs/base/buf.h \
	fs/base/bytes.c fs/base/bytes.h \
	fs/base/child.c fs/base/child.h \
	fs/base/clock.c fs/base/clock.h \
	fs/base/die.c fs/base/die.h \
	fs/base/ids.c fs/base/ids.h \
	fs/base/interrupt.c fs/base/interrupt.h \
	fs/base/lock.c fs/base/lock.h \
	fs/base/log.c fs/base/log.h fs/base/log_due.c \
	fs/base/map.c fs/base/map.h \
	fs/base/mounts.c fs/base/mounts.h \
	fs/base/pool.c fs/base/pool.h \
	fs/base/rng.c fs/base/rng.h \
	fs/base/signals.c fs/base/signals.h \
	fs/base/size.c fs/base/size.h \
	fs/base/spin.c fs/base/spin.h \
	fs/base/util.c fs/base/util.h
