noinst_LTLIBRARIES += fs/node/libnode.la

# All but the system calls and the S3 back end, for programs that bring their own.
NODE_CORE_SOURCES = \
	fs/node/backend.c fs/node/backend.h \
	fs/node/bucket.c fs/node/bucket.h \
	fs/node/dir.c fs/node/dir.h fs/node/dir_check.c fs/node/dir_object.c fs/node/dir_owner.c \
	fs/node/dir_place.c fs/node/dir_probe.c \
	fs/node/dir_reserve.c fs/node/dir_tidy.c fs/node/dir_tree.c \
	fs/node/fdcache.c fs/node/fdcache.h \
	fs/node/location.c \
	fs/node/node.c fs/node/node.h \
	fs/node/queue.c fs/node/queue.h \
	fs/node/sys.h fs/node/sys_device.h

fs_node_libnode_la_SOURCES = $(NODE_CORE_SOURCES) fs/node/sys.c fs/node/sys_device.c \
	fs/node/sys_room.c
if HAVE_S3
fs_node_libnode_la_SOURCES += \
	fs/node/s3.c \
	fs/node/s3_ballast.c fs/node/s3_ballast.h \
	fs/node/s3_client.c fs/node/s3_client.h \
	fs/node/s3_condition.c fs/node/s3_condition.h \
	fs/node/s3_config.c fs/node/s3_config.h \
	fs/node/s3_holder.c fs/node/s3_holder.h \
	fs/node/s3_http.c fs/node/s3_http.h \
	fs/node/s3_ini.c fs/node/s3_ini.h \
	fs/node/s3_lease.c fs/node/s3_lease.h \
	fs/node/s3_list.c fs/node/s3_list.h \
	fs/node/s3_profile.c fs/node/s3_profile.h \
	fs/node/s3_range.c fs/node/s3_range.h \
	fs/node/s3_sign.c fs/node/s3_sign.h \
	fs/node/s3_usage.c fs/node/s3_usage.h \
	fs/node/s3_xml.c fs/node/s3_xml.h
else
fs_node_libnode_la_SOURCES += fs/node/s3_absent.c
endif
fs_node_libnode_la_LIBADD = $(S3_LIBS)
