/* What the tests of every kind of node share. */
#ifndef TESTS_UNIT_NODE_FIXTURE_H
#define TESTS_UNIT_NODE_FIXTURE_H

#include "fs/base/util.h"
#include "fs/node/node.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#define assert_io(io, want) assert_int_equal(node_finish(io), want)

/* cmocka group fixtures: the current directory is a fresh one in between. */
int scratch_enter(void **state);
int scratch_leave(void **state);
void remove_tree(const char *path);
void write_file(const char *path, const char *text);

struct node *open_node(const char *location, struct node_options options);
struct node *open_labelled(const char *location, struct node_options options); /* And held. */

/* Byte i of an object is a function of i and its seed. These start a request and do not wait. */
struct node_io *start_put(struct node *node, const char *name, size_t len, unsigned seed);
struct node_io *start_append(struct node *node, const char *name, size_t offset, size_t len,
                             unsigned seed);
struct node_io *start_read(struct node *node, const char *name, size_t offset, size_t len);
struct slice pattern(size_t offset, size_t len, unsigned seed); /* The caller unrefs its buffer. */

void assert_reads(struct node *node, const char *name, size_t offset, size_t len, size_t want_len,
                  unsigned seed);
void assert_lists(struct node *node, const char *prefix, const char *want); /* "name:bytes ..." */
void assert_fails(struct node_io *io, int want, const char *why);           /* Frees io. */
struct node_probe probe_now(struct node *node);

#endif
