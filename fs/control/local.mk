noinst_LTLIBRARIES += fs/control/libcontrol.la
fs_control_libcontrol_la_SOURCES = \
	fs/control/batch.c fs/control/batch.h \
	fs/control/channel.c fs/control/channel.h \
	fs/control/client.c fs/control/client.h \
	fs/control/command.c fs/control/command.h \
	fs/control/message.c fs/control/message.h \
	fs/control/server.c fs/control/server.h
