/* What reading a file costs the nodes and the daemon: requests, bytes and memory. Calls are wrapped
 * so that a test can count requests, make the disks spin, shrink the budget and let time pass. */
#include "fs/base/budget.h"
#include "fs/base/clock.h"
#include "fs/files/files.h"
#include "fs/members/table.h"
#include "fs/segment/ranges.h"
#include "tests/unit/node_fixture.h"

#include <fcntl.h>
#include <glob.h>
#include <unistd.h>

#define assert_ok(result) assert_int_equal(result, 0)
#define reads_test(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

#define NODES 6
#define HEADS_BYTES MIB /* More than the heads of any test take. */

static struct store *store;
static struct files *files;

static bool disks_spin;
static uint64_t read_limit;
static _Atomic uint64_t skipped_ms;

/* Of the reads of shards since the volume was opened. */
static struct {
    _Atomic uint64_t requests, bytes, longest, most_held;
} cost;

/* The linker gives these their names. */
struct node_io *__real_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into);
struct node_io *__wrap_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into);
struct member_sets __real_members_sets(struct members *members);
struct member_sets __wrap_members_sets(struct members *members);
uint64_t __real_budget_limit(enum budget_part part);
uint64_t __wrap_budget_limit(enum budget_part part);
uint64_t __wrap_clock_ms(void);

struct node_io *__wrap_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into)
{
    if (strncmp(name, SHARD_PREFIX, strlen(SHARD_PREFIX)) == 0) {
        cost.requests++;
        cost.bytes += into.len;
        cost.longest = max_u64(cost.longest, into.len);
        cost.most_held = max_u64(cost.most_held, budget_held(BUDGET_READS));
    }
    return __real_node_read(node, name, offset, into);
}

struct member_sets __wrap_members_sets(struct members *members)
{
    struct member_sets sets = __real_members_sets(members);

    sets.rotating = disks_spin ? sets.up : 0;
    return sets;
}

uint64_t __wrap_budget_limit(enum budget_part part)
{
    return part == BUDGET_READS && read_limit ? read_limit : __real_budget_limit(part);
}

/* Windows depend on how fast a reader is, so time stands still unless a test moves it. */
uint64_t __wrap_clock_ms(void)
{
    return 1000000 + skipped_ms;
}

static void open_volume(struct store_options options)
{
    assert_ok(store_open("volume/db", &options, &store));
    assert_ok(files_open(store, &files));
    cost.requests = 0;
    cost.bytes = 0;
    cost.longest = 0;
    cost.most_held = 0;
}

static void close_volume(void)
{
    assert_ok(files_close(files));
    assert_ok(store_close(store));
    assert_int_equal(budget_held(BUDGET_READS), 0);
}

static void make_volume(uint64_t shard_bytes)
{
    const char *nodes[NODES] = {"volume/0", "volume/1", "volume/2",
                                "volume/3", "volume/4", "volume/5"};
    struct store_shape shape = {0};

    assert_ok(mkdir("volume", 0700));
    assert_ok(store_shape_settle(&shape, NODES));
    assert_ok(store_create("volume/db", nodes, NODES, &shape, shard_bytes,
                           &(struct store_options){.inline_work = true}));
    open_volume((struct store_options){.mode = STORE_WRITE, .inline_work = true});
}

/* Open it again, with nothing cached. */
static void make_cold(void)
{
    close_volume();
    open_volume((struct store_options){.mode = STORE_READ, .inline_work = true});
}

static int set_up(void **state)
{
    (void)state;
    disks_spin = false;
    read_limit = 0;
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    close_volume();
    remove_tree("volume");
    return 0;
}

static uint64_t make_file(unsigned number)
{
    struct files_entry entry;
    char name[16];

    snprintf(name, sizeof name, "%u", number);
    assert_ok(files_make(files, META_ROOT_INO, name, &(struct files_new){.mode = S_IFREG}, &entry));
    return entry.st.st_ino;
}

/* Offsets and lengths are multiples of 8. No two words of the volume are the same. */
static const uint64_t *contents(uint64_t ino, uint64_t offset, size_t len)
{
    static uint64_t words[MIB / 8];

    for (size_t i = 0; i < len / 8; i++)
        words[i] = (ino << 40) + offset + 8 * i;
    return words;
}

static void write_piece(uint64_t ino, uint64_t offset, size_t len)
{
    size_t done;

    assert_ok(files_write(files, ino, offset, contents(ino, offset, len), len, &done));
    assert_int_equal(done, len);
}

static void read_piece(uint64_t ino, uint64_t offset, size_t len)
{
    static uint8_t got[MIB];
    size_t done;

    assert_ok(files_read(files, ino, offset, got, len, &done));
    assert_int_equal(done, len);
    assert_true(memcmp(got, contents(ino, offset, len), len) == 0);
}

static uint64_t write_file_of(unsigned number, uint64_t size)
{
    uint64_t ino = make_file(number);

    for (uint64_t at = 0; at < size; at += MIB)
        write_piece(ino, at, min_u64(MIB, size - at));
    return ino;
}

static void read_through(uint64_t ino, uint64_t from, uint64_t to)
{
    for (uint64_t at = from; at < to; at += 256 * KIB)
        read_piece(ino, at, min_u64(256 * KIB, to - at));
}

/* Invert a byte in the middle of each shard that matches. */
static void damage_shards(const char *pattern)
{
    glob_t found;

    assert_ok(glob(pattern, 0, NULL, &found));
    for (size_t i = 0; i < found.gl_pathc; i++) {
        int fd = open(found.gl_pathv[i], O_RDWR);
        off_t middle = lseek(fd, 0, SEEK_END) / 2;
        uint8_t byte;

        assert_int_equal(pread(fd, &byte, 1, middle), 1);
        byte ^= 0xff;
        assert_int_equal(pwrite(fd, &byte, 1, middle), 1);
        assert_ok(close(fd));
    }
    globfree(&found);
}

static void test_a_stream_is_fetched_far_ahead_on_spinning_disks_and_freed_behind(void **state)
{
    uint64_t size = 64 * MIB;

    (void)state;
    make_volume(4 * MIB);
    uint64_t ino = write_file_of(0, size);
    make_cold();
    read_through(ino, 0, 8 * MIB);
    assert_in_range(cost.bytes, 20 * MIB, 32 * MIB);

    disks_spin = true;
    make_cold();
    read_through(ino, 0, 8 * MIB);
    assert_in_range(cost.bytes, 48 * MIB, size + HEADS_BYTES);
    read_through(ino, 8 * MIB, size - 8 * MIB);
    assert_in_range(budget_held(BUDGET_READS), 8 * MIB, 8 * MIB + HEADS_BYTES);
    read_through(ino, size - 8 * MIB, size);
    assert_in_range(budget_held(BUDGET_READS), 0, HEADS_BYTES);
    assert_in_range(cost.bytes, size, size + HEADS_BYTES);
    assert_in_range(cost.requests, 16, 24);
}

static void test_scattered_files_cost_little_more_than_their_size(void **state)
{
    enum {
        PIECES = 256,
        LOGS = 16,
        LINES = 256
    };
    uint64_t piece = 256 * KIB, logs[LOGS];

    (void)state;
    make_volume(4 * MIB);
    uint64_t download = make_file(LOGS);
    for (unsigned i = 0; i < PIECES; i++)
        write_piece(download, i * 101 % PIECES * piece, piece);
    for (unsigned log = 0; log < LOGS; log++)
        logs[log] = make_file(log);
    for (unsigned line = 0; line < LINES; line++)
        for (unsigned log = 0; log < LOGS; log++)
            write_piece(logs[log], line * BLOCK_BYTES, BLOCK_BYTES);

    for (int round = 0; round < 2; round++) {
        disks_spin = round == 1;
        read_limit = 24 * MIB;
        make_cold();
        read_through(download, 0, PIECES * piece);
        assert_in_range(cost.bytes, PIECES * piece, PIECES * piece * 3 / 2);
        make_cold();
        read_through(logs[0], 0, LINES * BLOCK_BYTES);
        assert_in_range(cost.bytes, LINES * BLOCK_BYTES, LINES * BLOCK_BYTES * 3 / 2);
    }
}

static void test_streams_share_the_budget_and_evict_nothing_unread(void **state)
{
    enum {
        STREAMS = 4
    };
    uint64_t size = 16 * MIB, inos[STREAMS];

    (void)state;
    make_volume(MIB);
    for (unsigned i = 0; i < STREAMS; i++)
        inos[i] = write_file_of(i, size);
    disks_spin = true;
    read_limit = 12 * MIB;
    make_cold();

    /* The first has taken most of the room before the others begin. */
    read_through(inos[0], 0, 2 * MIB);
    for (uint64_t at = 0; at < size; at += 256 * KIB) {
        for (unsigned i = 1; i < STREAMS; i++)
            read_piece(inos[i], at, 256 * KIB);
        if (at + 2 * MIB < size)
            read_piece(inos[0], at + 2 * MIB, 256 * KIB);
    }
    assert_in_range(cost.most_held, read_limit * 3 / 4, read_limit + 256 * KIB);
    assert_in_range(cost.bytes, STREAMS * size, STREAMS * size + HEADS_BYTES);
    assert_in_range(cost.requests, 64, 160); /* Of 256 reads. */
}

static void test_memory_is_given_back_when_a_reader_stops(void **state)
{
    (void)state;
    make_volume(MIB);
    uint64_t ino = write_file_of(0, 24 * MIB);
    close_volume();
    disks_spin = true;
    open_volume((struct store_options){.mode = STORE_READ});
    read_through(ino, 0, 4 * MIB);
    assert_in_range(budget_held(BUDGET_READS), 16 * MIB, 24 * MIB);

    for (int tries = 0; tries < 600 && budget_held(BUDGET_READS) > HEADS_BYTES; tries++) {
        clock_sleep_ms(100);
        skipped_ms += 3000;
    }
    assert_in_range(budget_held(BUDGET_READS), 0, HEADS_BYTES);
    read_through(ino, 4 * MIB, 24 * MIB);
}

static void test_small_files_are_fetched_together_only_if_read_together(void **state)
{
    enum {
        FILES = 1000,
        SIZE = 15000,
        STRIDE = 97,
        SAMPLES = 10
    };
    static uint64_t inos[FILES];

    (void)state;
    make_volume(4 * MIB);
    for (unsigned i = 0; i < FILES; i++)
        inos[i] = write_file_of(i, SIZE);
    disks_spin = true;
    make_cold();
    for (unsigned i = 0; i < SAMPLES; i++)
        read_piece(inos[i * STRIDE], 0, SIZE);
    assert_in_range(cost.longest, SIZE, 32 * KIB);

    make_cold();
    for (unsigned i = 0; i < FILES; i++) {
        read_piece(inos[i], 0, SIZE);
        if (i == 5)
            assert_in_range(cost.bytes, MIB, 3 * MIB);
    }
    assert_in_range(cost.requests, 4, 32);
    assert_in_range(cost.bytes, FILES * SIZE, FILES * SIZE + HEADS_BYTES);
}

static void test_a_random_read_costs_one_request_once_its_segment_is_known(void **state)
{
    (void)state;
    make_volume(MIB);
    uint64_t ino = write_file_of(0, 8 * MIB);
    disks_spin = true;
    make_cold();
    read_piece(ino, MIB / 2, BLOCK_BYTES);
    assert_int_equal(cost.requests, 2);

    /* The second head that is missed brings the segment's other two along. */
    read_piece(ino, MIB + MIB / 2, BLOCK_BYTES);
    assert_int_equal(cost.requests, 6);
    for (uint64_t shard = 0; shard < 4; shard++)
        read_piece(ino, shard * MIB + MIB / 4, BLOCK_BYTES);
    assert_int_equal(cost.requests, 10);
}

static void test_a_lost_node_costs_a_stream_no_more_bytes_and_keeps_to_the_budget(void **state)
{
    uint64_t size = 96 * MIB;

    (void)state;
    make_volume(4 * MIB);
    uint64_t ino = write_file_of(0, size);
    remove_tree("volume/1");
    make_cold();
    read_through(ino, 0, size);
    assert_in_range(cost.bytes, size, size + size / 8);
    assert_in_range(cost.requests, 24, 48);

    /* Now a codeword is larger than the cache. A decoder is granted 8 MiB beyond that. */
    read_limit = 8 * MIB;
    make_cold();
    read_through(ino, 0, size);
    assert_in_range(cost.most_held, read_limit / 2, read_limit + 8 * MIB + HEADS_BYTES);
    assert_in_range(cost.bytes, size, 2 * size);
}

static void test_bad_bytes_that_were_fetched_or_decoded_ahead_are_not_returned(void **state)
{
    uint64_t size = 24 * MIB;

    (void)state;
    make_volume(MIB);
    uint64_t ino = write_file_of(0, size);
    make_cold();
    damage_shards("volume/2/shards/*/*");
    read_through(ino, 0, size);

    remove_tree("volume/1");
    make_cold();
    read_through(ino, 0, size);
}

/* Ranges of one shard, in blocks, as "from-to" if needed and "from~to" if optional. A slash stands
 * for cached bytes. */
static void test_ranges_are_joined_where_that_saves_a_seek(void **state)
{
    static const struct {
        const char *name, *given, *want;
    } rows[] = {
        {"adjacent, in any order", "7-9 3-5 5-7", "3-9"},
        {"overlapping", "3-9 4-5 8-10", "3-10"},
        {"a short gap", "3-7 9-13", "3-13"},
        {"a gap that costs more than a seek", "3-23 28-48", "3-23 28-48"},
        {"too much waste", "3-4 6-7 9-10", "3-4 6-7 9-10"},
        {"never through cached bytes", "3-7 / 9-13", "3-7 9-13"},
        {"others' pieces come along", "3~5 5-7 7~9 9~11 11-13", "3-13"},
        {"but not at the price of a seek", "3-5 30~40", "3-5"},
        {"a sweep takes several requests", "60-62 62~70", "60-65 65-70"},
        {"the head comes with the first", "0-1 1-65", "0-65"},
    };
    const struct segment segment = {.id = 1, .shape = {.alpha = 1}, .sub_bytes = MIB};
    const struct medium medium = {
        .request_bytes = 64 * BLOCK_BYTES,
        .gap_bytes = 4 * BLOCK_BYTES,
        .waste_percent = 50,
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct range range = {.segment = &segment, .medium = &medium};
        struct ranges ranges = {0};
        char got[64] = "", *end;

        for (const char *at = rows[i].given; *at; at = end) {
            if (at[1] == '/') {
                range.hole++;
                at += 2;
            }
            range.from = strtoull(at, &end, 10) * BLOCK_BYTES;
            range.needed_at = *end == '~' ? RANGE_OPTIONAL : 0;
            range.to = strtoull(end + 1, &end, 10) * BLOCK_BYTES;
            ranges_add(&ranges, range);
        }
        ranges_join(&ranges);
        for (size_t j = 0; j < ranges.count; j++)
            snprintf(got + strlen(got), sizeof got - strlen(got), "%s%u-%u", j ? " " : "",
                     (unsigned)(ranges.at[j].from / BLOCK_BYTES),
                     (unsigned)(ranges.at[j].to / BLOCK_BYTES));
        free(ranges.at);
        if (strcmp(got, rows[i].want) != 0)
            fail_msg("%s: got %s, want %s", rows[i].name, got, rows[i].want);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        reads_test(test_a_stream_is_fetched_far_ahead_on_spinning_disks_and_freed_behind),
        reads_test(test_scattered_files_cost_little_more_than_their_size),
        reads_test(test_streams_share_the_budget_and_evict_nothing_unread),
        reads_test(test_memory_is_given_back_when_a_reader_stops),
        reads_test(test_small_files_are_fetched_together_only_if_read_together),
        reads_test(test_a_random_read_costs_one_request_once_its_segment_is_known),
        reads_test(test_a_lost_node_costs_a_stream_no_more_bytes_and_keeps_to_the_budget),
        reads_test(test_bad_bytes_that_were_fetched_or_decoded_ahead_are_not_returned),
        cmocka_unit_test(test_ranges_are_joined_where_that_saves_a_seek),
    };

    return cmocka_run_group_tests(tests, scratch_enter, scratch_leave);
}
