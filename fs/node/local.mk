noinst_LTLIBRARIES += fs/node/libnode.la

# An archive knows its members by their base names, so no two of these sources may share one.

# All but the system calls and the S3 back end, for programs that bring their own.
NODE_CORE_SOURCES = \
	fs/node/backend.c fs/node/backend.h \
	fs/node/bucket.c fs/node/bucket.h \
	fs/node/digest.c fs/node/digest.h \
	fs/node/error.c fs/node/error.h \
	fs/node/location.c fs/node/location.h \
	fs/node/node.c fs/node/node.h \
	fs/node/queue.c fs/node/queue.h \
	fs/node/running_clock.c fs/node/running_clock.h \
	fs/node/turns.c fs/node/turns.h \
	fs/node/dir/ballast.c fs/node/dir/ballast.h \
	fs/node/dir/check.c fs/node/dir/check.h \
	fs/node/dir/dir.c fs/node/dir/dir.h \
	fs/node/dir/draft.c fs/node/dir/draft.h \
	fs/node/dir/fdcache.c fs/node/dir/fdcache.h \
	fs/node/dir/file.c fs/node/dir/file.h \
	fs/node/dir/group.c fs/node/dir/group.h \
	fs/node/dir/ledger.c fs/node/dir/ledger.h \
	fs/node/dir/object.c fs/node/dir/object.h \
	fs/node/dir/owner.c fs/node/dir/owner.h \
	fs/node/dir/place.c fs/node/dir/place.h \
	fs/node/dir/probe.c fs/node/dir/probe.h \
	fs/node/dir/put.c fs/node/dir/put.h \
	fs/node/dir/summary.c fs/node/dir/summary.h \
	fs/node/dir/tidy.c fs/node/dir/tidy.h \
	fs/node/dir/tree.c fs/node/dir/tree.h \
	fs/node/dir/private.h fs/node/s3/s3.h \
	fs/node/sys.h fs/node/sys_device.h fs/node/types.h

fs_node_libnode_la_SOURCES = $(NODE_CORE_SOURCES) fs/node/sys.c fs/node/sys_device.c \
	fs/node/sys_room.c
if HAVE_S3
fs_node_libnode_la_SOURCES += \
	fs/node/s3/s3.c \
	fs/node/s3/ballast_parts.c fs/node/s3/ballast_parts.h \
	fs/node/s3/client.c fs/node/s3/client.h \
	fs/node/s3/condition.c fs/node/s3/condition.h \
	fs/node/s3/config.c fs/node/s3/config.h \
	fs/node/s3/holder.c fs/node/s3/holder.h \
	fs/node/s3/http.c fs/node/s3/http.h \
	fs/node/s3/ini.c fs/node/s3/ini.h \
	fs/node/s3/lease.c fs/node/s3/lease.h \
	fs/node/s3/list.c fs/node/s3/list.h \
	fs/node/s3/profile.c fs/node/s3/profile.h \
	fs/node/s3/range.c fs/node/s3/range.h \
	fs/node/s3/sign.c fs/node/s3/sign.h \
	fs/node/s3/usage.c fs/node/s3/usage.h \
	fs/node/s3/xml.c fs/node/s3/xml.h
else
fs_node_libnode_la_SOURCES += fs/node/s3/absent.c
endif
fs_node_libnode_la_LIBADD = $(S3_LIBS)
