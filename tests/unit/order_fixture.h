/* What the tests of the order of bytes share: a volume of 2+1 on disks that pass for spinning ones,
 * which does all its work in the caller, a clock that only tests move, and a copy of each file. */
#ifndef TESTS_UNIT_ORDER_FIXTURE_H
#define TESTS_UNIT_ORDER_FIXTURE_H

#include "fs/files/files.h"
#include "fs/heal/heal.h"
#include "meta/segment.h"
#include "tests/unit/node_fixture.h"

#define assert_ok(result) assert_int_equal(result, 0)
#define SEGMENT (512 * KIB)
#define FILES 4

/* After each test, the files must read as they were written, and the tree pass its check. */
#define ORDER_TEST(test) cmocka_unit_test_setup_teardown(test, volume_make, volume_remove)

extern struct store *store;
extern struct files *files;
extern struct heal *heal;
extern bool disks_spin; /* Takes effect at the next opening. */

int volume_make(void **state);
int volume_remove(void **state);
void volume_reopen(void);
void volume_abandon(void); /* Stop as a kill would. */
void volume_open(void);
void volume_crash(void); /* Both. */

void pass_ms(uint64_t ms);

/* Written bytes are random, but for the bits that this lacks. Each test starts with all set. */
extern uint8_t written_bits;

/* Files go by a number below FILES. Each write has new bytes. */
uint64_t ino_of(unsigned file);
void write_at(unsigned file, uint64_t offset, size_t len);
void punch_at(unsigned file, uint64_t offset, size_t len);
void share_at(unsigned file, uint64_t offset, unsigned from_file, uint64_t from_offset);
void assert_files_are_right(void);

/* Write `bytes` of a file in pieces of that length, each once, in a fixed but scattered order, and
 * seal after every `seal_bytes`. */
void write_shuffled(unsigned file, uint64_t bytes, size_t piece, uint64_t seal_bytes);

void seal(void);

/* Let users be away, and the background work run until it ends. */
void idle(void);

size_t count_extents(unsigned file);
struct meta_extent extent_at(unsigned file, uint64_t offset);

/* The sealed data segments. */
struct census {
    unsigned segments;
    uint64_t length, live;
};

struct census take_census(void);

/* The sum of the lengths of the segments that copies have made in this test. */
extern uint64_t copied_bytes;

/* If set, each is called once, as another thread would run: when a copy is about to read its
 * sources, and when it has read them. */
extern void (*before_copy)(void *arg);
extern void (*during_copy)(void *arg);

/* Over all nodes, since opening. */
struct node_counts count_io(void);

#endif
