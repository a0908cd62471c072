/* The form of a changeset. SQLite trusts it, and can loop or read past the end of a bad one. */
#ifndef META_CHANGESET_H
#define META_CHANGESET_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* What a changeset says of a table whose changes follow. */
struct changeset_table {
    const char *name;
    unsigned columns;
    const uint8_t *key_places; /* For each column, its place in the key, from 1; or 0. */
};

/* Returns whether changes to such a table may be applied. */
typedef bool changeset_table_test(void *arg, const struct changeset_table *table);

bool changeset_well_formed(const uint8_t *changes, size_t len);

/* Whether it is well formed, and each of its tables passes the test. */
bool changeset_fits(const uint8_t *changes, size_t len, changeset_table_test *test, void *arg);

#endif
