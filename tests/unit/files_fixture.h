/* What the tests of fs/files share: a volume of three nodes that does all its work in the caller.
 */
#ifndef TESTS_UNIT_FILES_FIXTURE_H
#define TESTS_UNIT_FILES_FIXTURE_H

#include "fs/files/files.h"
#include "tests/unit/node_fixture.h"

#define ROOT META_ROOT_INO
#define assert_ok(result) assert_int_equal(result, 0)

/* Each test has a new volume, whose tree has to pass the check afterwards. */
#define files_test(test) cmocka_unit_test_setup_teardown(test, volume_make, volume_remove)
#define format1_test(test) cmocka_unit_test_setup_teardown(test, volume_make_format1, volume_remove)

extern struct store *store;
extern struct files *files;

int volume_make(void **state);
int volume_make_format1(void **state);
int volume_remove(void **state);

/* Make everything durable, stop as a kill would, and open the volume again. */
void volume_crash(enum store_mode mode);

/* Both leave the inode held. */
uint64_t make(uint64_t dir, const char *name, mode_t mode);
uint64_t look_up(uint64_t dir, const char *name);

struct stat stat_of(uint64_t ino);
uint64_t inode_count(void);

#endif
