noinst_LTLIBRARIES += fs/heal/libheal.la
fs_heal_libheal_la_SOURCES = \
	fs/heal/action.c fs/heal/action.h \
	fs/heal/aim.c fs/heal/aim.h \
	fs/heal/arrange.c fs/heal/arrange.h \
	fs/heal/authentic.c fs/heal/authentic.h \
	fs/heal/claim.c fs/heal/claim.h \
	fs/heal/commands.c \
	fs/heal/compact.c fs/heal/compact.h \
	fs/heal/copy.c fs/heal/copy.h \
	fs/heal/defrag.c fs/heal/defrag.h \
	fs/heal/delay.c fs/heal/delay.h \
	fs/heal/engine.c fs/heal/engine.h \
	fs/heal/fsck.c \
	fs/heal/heal.c fs/heal/heal.h \
	fs/heal/inventory.c fs/heal/inventory.h \
	fs/heal/join.c fs/heal/join.h \
	fs/heal/journal_nodes.c fs/heal/journal_nodes.h \
	fs/heal/listing.c fs/heal/listing.h \
	fs/heal/lost.c fs/heal/lost.h \
	fs/heal/pace.c fs/heal/pace.h \
	fs/heal/pass.c fs/heal/pass.h \
	fs/heal/plan.c fs/heal/plan.h \
	fs/heal/presence.c fs/heal/presence.h \
	fs/heal/private.h \
	fs/heal/recompress.c fs/heal/recompress.h \
	fs/heal/repair.c fs/heal/repair.h \
	fs/heal/resize.c fs/heal/resize.h \
	fs/heal/rest.c fs/heal/rest.h \
	fs/heal/retire.c fs/heal/retire.h \
	fs/heal/scatter.c fs/heal/scatter.h \
	fs/heal/scrub.c fs/heal/scrub.h \
	fs/heal/sources.c fs/heal/sources.h \
	fs/heal/status.c \
	fs/heal/strays.c fs/heal/strays.h \
	fs/heal/survey.c fs/heal/survey.h \
	fs/heal/task.c fs/heal/task.h \
	fs/heal/upgrade.c fs/heal/upgrade.h \
	fs/heal/verify.c fs/heal/verify.h \
	fs/heal/walk.c fs/heal/walk.h
