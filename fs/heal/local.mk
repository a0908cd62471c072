noinst_LTLIBRARIES += fs/heal/libheal.la
fs_heal_libheal_la_SOURCES = \
	fs/heal/aim.c fs/heal/aim.h \
	fs/heal/audit.c fs/heal/audit.h \
	fs/heal/check.c \
	fs/heal/compact.c fs/heal/compact.h \
	fs/heal/delay.c fs/heal/delay.h \
	fs/heal/engine.c fs/heal/engine.h \
	fs/heal/heal.c fs/heal/heal.h \
	fs/heal/mend.c fs/heal/mend.h \
	fs/heal/pass.c fs/heal/pass.h \
	fs/heal/plan.c fs/heal/plan.h \
	fs/heal/presence.c fs/heal/presence.h \
	fs/heal/repair.c fs/heal/repair.h \
	fs/heal/reshape.c \
	fs/heal/retire.c fs/heal/retire.h \
	fs/heal/scan.c fs/heal/scan.h \
	fs/heal/status.c \
	fs/heal/survey.c fs/heal/survey.h \
	fs/heal/verify.c fs/heal/verify.h
