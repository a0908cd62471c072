EXTRA_DIST += tests/s3/ceph.py tests/s3/proxy.py tests/s3/service.py tests/s3/test_backend.py

if HAVE_S3
TESTS += tests/s3/test_backend.py
check_PROGRAMS += tests/s3/node_shell
tests_s3_node_shell_SOURCES = tests/s3/node_shell.c
tests_s3_node_shell_LDADD = $(NODE_LAYER)
tests_s3_node_shell_LDFLAGS = $(AM_LDFLAGS) -Wl,--wrap=clock_wall
endif
