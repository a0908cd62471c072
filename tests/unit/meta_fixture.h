/* What the tests of meta share: a volume file with a small tree in it. */
#ifndef TESTS_UNIT_META_FIXTURE_H
#define TESTS_UNIT_META_FIXTURE_H

#include "meta/changes.h"
#include "meta/schema.h"
#include "meta/sql.h"
#include "tests/unit/node_fixture.h"

#define assert_ok(result) assert_int_equal(result, 0)

/* With no rows. It replaces any file of that name. */
struct meta *empty_volume(const char *path);

/* Saved at position 1, and holding, by inode number:
 *   2 /a/   3 /a/b/   4 /a/b/f and /g, 300 bytes in three extents of segment 7   5 /link */
struct meta *sample_volume(const char *path);

/* Cut and save. The caller frees the changeset, if it asks for it. */
void save(struct meta *meta, uint64_t seq, uint8_t **changes, size_t *len);

/* Rows as text, "1|2;3|4;", which the caller frees. */
char *query(struct meta *meta, const char *sql);
char *all_rows(struct meta *meta);
void assert_query(struct meta *meta, const char *sql, const char *want);
void assert_rows(struct meta *meta, const char *want);

#endif
