/* What the tests of the store and of healing share: a volume "v" on nodes "n0", "n1" and so on, in
 * a fresh directory, and files whose bytes follow from their number. */
#ifndef TESTS_UNIT_STORE_FIXTURE_H
#define TESTS_UNIT_STORE_FIXTURE_H

#include "fs/members/private.h"
#include "fs/store/private.h"
#include "tests/unit/node_fixture.h"

#define assert_ok(result) assert_int_equal(result, 0)
#define SHARD (128 * KIB)
#define STORE_TEST(test) cmocka_unit_test_setup_teardown(test, scratch_enter, scratch_leave)

extern const char *const node_names[];
extern const struct store_options writing;

void make_volume(unsigned nodes, unsigned k, unsigned r);
struct store *open_volume(void);
void delete_volume_file(void);

/* File `ino`, named "/fINO", gets these bytes; `version` 0 cuts them out instead. */
void put_bytes(struct store *store, uint64_t ino, uint64_t start, size_t len, unsigned version);

/* 0 if they read back, -ENOENT if there are none, else the error. Wrong bytes fail the test. */
int check_bytes(struct store *store, uint64_t ino, uint64_t start, size_t len, unsigned version);

/* Invert a byte of every file that matches, and return how many there were. */
unsigned flip_bytes(const char *pattern, off_t offset);
unsigned count_files(const char *pattern);

#endif
