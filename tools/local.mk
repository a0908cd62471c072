noinst_LTLIBRARIES += tools/libcli.la
tools_libcli_la_SOURCES = \
	tools/ask.c tools/ask.h \
	tools/cli.c tools/cli.h \
	tools/key_source.c tools/key_source.h \
	tools/mount_options.c tools/mount_options.h \
	tools/progress.c tools/progress.h \
	tools/quote.c tools/quote.h \
	tools/units.c tools/units.h

bin_PROGRAMS += tools/piggyfs
tools_piggyfs_LDADD = tools/libcli.la $(DAEMON_LAYER)
tools_piggyfs_SOURCES = \
	tools/cmd_codes.c \
	tools/cmd_create.c \
	tools/cmd_demo.c \
	tools/cmd_fsck.c \
	tools/cmd_key.c \
	tools/cmd_mount.c \
	tools/cmd_node.c \
	tools/cmd_rebalance.c \
	tools/cmd_recode.c \
	tools/cmd_recover.c \
	tools/cmd_repair.c \
	tools/cmd_scrub.c \
	tools/cmd_set.c \
	tools/cmd_receive.c \
	tools/cmd_send.c \
	tools/cmd_snapshot.c \
	tools/pipe.c tools/pipe.h \
	tools/cmd_status.c \
	tools/cmd_unmount.c \
	tools/cmd_upgrade.c \
	tools/locate.c tools/locate.h \
	tools/main.c \
	tools/report.h tools/report_json.c tools/report_metrics.c tools/report_text.c \
	tools/report_notes.c tools/report_notes.h \
	tools/report_snapshots.c tools/report_snapshots.h \
	tools/sample.c tools/sample.h \
	tools/shape.c tools/shape.h \
	tools/volume.c tools/volume.h
