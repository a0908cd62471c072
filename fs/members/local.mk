noinst_LTLIBRARIES += fs/members/libmembers.la
fs_members_libmembers_la_SOURCES = \
	fs/members/attach.c fs/members/attach.h \
	fs/members/ballast.c fs/members/ballast.h \
	fs/members/ballast_keep.c fs/members/ballast_keep.h \
	fs/members/change.c fs/members/change.h \
	fs/members/damage.c fs/members/damage.h \
	fs/members/enlist.c fs/members/enlist.h \
	fs/members/health.c fs/members/health.h \
	fs/members/history.c fs/members/history.h \
	fs/members/identify.c fs/members/identify.h \
	fs/members/io.c fs/members/io.h \
	fs/members/labels.c fs/members/labels.h \
	fs/members/left_out.c fs/members/left_out.h \
	fs/members/patience.c fs/members/patience.h \
	fs/members/place.c fs/members/place.h \
	fs/members/presence.c fs/members/presence.h \
	fs/members/private.h \
	fs/members/publish.c fs/members/publish.h \
	fs/members/refresh.c fs/members/refresh.h \
	fs/members/slips.c fs/members/slips.h \
	fs/members/space.c fs/members/space.h \
	fs/members/table.c fs/members/table.h \
	fs/members/trust.c fs/members/trust.h \
	fs/members/view.c fs/members/view.h \
	fs/members/watch.c fs/members/watch.h
