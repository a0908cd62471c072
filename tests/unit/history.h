/* Random changes to a directory of the order fixture's volume, which are also made to a plain copy
 * of it in memory. */
#ifndef TESTS_UNIT_HISTORY_H
#define TESTS_UNIT_HISTORY_H

#include "tests/unit/order_fixture.h"

#define PLAIN_INODES 16 /* The first is the directory itself. */
#define PLAIN_NAMES 24
#define PLAIN_XATTRS 2
#define HISTORY_DIR "history"

struct plain_inode {
    uint64_t ino; /* 0 if the place is free. */
    mode_t mode;
    uint64_t size;
    uint8_t *bytes;
    uint64_t content;              /* Rises with every change of its bytes. */
    uint64_t xattrs[PLAIN_XATTRS]; /* Their values; 0 for none. */
};

struct plain_name {
    char text; /* 0 if the place is free. */
    unsigned dir, inode;
};

struct plain_tree {
    struct plain_inode inodes[PLAIN_INODES];
    struct plain_name names[PLAIN_NAMES];
};

/* Seed the choices, and make the directory. */
void history_begin(uint64_t seed, struct plain_tree *tree);
uint64_t history_below(uint64_t limit);

/* One change. A clone takes its bytes from `source`, which the volume has in that view. */
void history_step(struct plain_tree *tree, const struct plain_tree *source, uint64_t source_view);

/* The volume is about to be opened again, which closes the file that has no name. */
void history_forget_open_file(void);

void plain_copy(struct plain_tree *to,
                const struct plain_tree *from); /* `to` is zeroed or in use. */
void plain_free(struct plain_tree *tree);

/* Of a name, from the volume's root. The caller frees it. */
char *plain_path(const struct plain_tree *tree, const struct plain_name *name);

void assert_view_equals(struct files *in, uint64_t view, const struct plain_tree *tree);
void assert_rows_are_sound(struct store *in);

#endif
