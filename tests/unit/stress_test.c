/* Readers, writers and background healing on one volume at once, with real threads.
 *
 * The simulation has one thread, so it cannot show a data race, or memory that is freed under
 * another thread. This test gives the sanitizers that chance. It runs in rounds of a fixed amount
 * of writing. During each, the main thread causes one event, and afterwards waits for its effect.
 */
#include "fs/files/files.h"
#include "fs/heal/heal.h"
#include "fs/store/store.h"
#include "tests/unit/stress_load.h"

#include <errno.h>
#include <ftw.h>
#include <glob.h>
#include <inttypes.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#define NODE_COUNT 5
#define SHARD_BYTES (UINT64_C(512) << 10)

/* A checkpoint is due after at most 64 MiB of journal, which takes about 4 rounds. */
#define ROUNDS_MAX 40

/* No result depends on these. They only end a run that would otherwise wait for ever. */
#define POLL_US 20000
#define POLLS_MAX 6000
#define HANG_S 900

#define assert_ok(call) assert_int_equal(call, 0)

static const char *const nodes[NODE_COUNT] = {"0", "1", "2", "3", "4"};

static char scratch[4096];
static struct store *store;
static struct files *files;
static struct heal *heal;
static _Atomic unsigned nodes_lost, repairs_done, data_losses;

static int remove_entry(const char *path, const struct stat *st, int kind, struct FTW *where)
{
    (void)st, (void)kind, (void)where;
    return remove(path);
}

/* A write that is under way can add a file behind the walk, so this may take several. */
static int remove_tree(const char *path)
{
    for (unsigned tries = 0; tries < 100; tries++) {
        if (nftw(path, remove_entry, 16, FTW_DEPTH | FTW_PHYS) == 0)
            return 0;
    }
    return -1;
}

static int enter_scratch(void **state)
{
    const char *base = getenv("TMPDIR");

    (void)state;
    snprintf(scratch, sizeof scratch, "%s/piggyfs-stress-XXXXXX", base ? base : "/tmp");
    if (!mkdtemp(scratch) || chdir(scratch) || !getcwd(scratch, sizeof scratch))
        return -1;
    return 0;
}

static int leave_scratch(void **state)
{
    (void)state;
    if (chdir("/"))
        return -1;
    return remove_tree(scratch);
}

static void count_event(void *arg, enum heal_event event, const char *node)
{
    (void)arg, (void)node;
    if (event == HEAL_NODE_LOST)
        nodes_lost++;
    else if (event == HEAL_REPAIR_DONE)
        repairs_done++;
    else if (event == HEAL_DATA_LOST)
        data_losses++;
}

static void open_volume(void)
{
    struct heal_options healing = {.background = true, .on_event = count_event};

    assert_ok(store_open("volume", &(struct store_options){.mode = STORE_WRITE}, &store));
    assert_true(store_writable(store));
    assert_ok(files_open(store, &files));
    assert_ok(heal_open(store, &healing, &heal));
}

static void close_volume(void)
{
    assert_ok(files_close(files));
    heal_close(heal);
    assert_ok(store_close(store));
}

static void wait_until(bool (*condition)(void), const char *what)
{
    for (unsigned polls = 0; !condition(); polls++) {
        if (polls == POLLS_MAX)
            fail_msg("%s never happened", what);
        usleep(POLL_US);
    }
}

/* Compaction and checkpoints have no counters, but they show in the names on the nodes, which the
 * format fixes. Journal files and segments are both numbered upwards, in hexadecimal. */
#define JOURNAL_FILES "[0-9]/journal/[0-9a-f]*"
#define SHARDS "[0-9]/shards/*/*-*"

struct numbers {
    uint64_t lowest, highest;
};

static struct numbers numbers_on_nodes(const char *pattern)
{
    struct numbers found = {.lowest = UINT64_MAX, .highest = 0};
    glob_t names;

    int result = glob(pattern, 0, NULL, &names);
    if (result == GLOB_NOMATCH)
        return found;
    assert_ok(result);
    for (size_t i = 0; i < names.gl_pathc; i++) {
        uint64_t number = strtoull(strrchr(names.gl_pathv[i], '/') + 1, NULL, 16);
        if (number < found.lowest)
            found.lowest = number;
        if (number > found.highest)
            found.highest = number;
    }
    globfree(&names);
    return found;
}

static uint64_t first_journal_file, sparse_segment;

/* Only a checkpoint lets the start of the journal go from every node. */
static bool checkpoint_was_taken(void)
{
    return numbers_on_nodes(JOURNAL_FILES).lowest > first_journal_file;
}

/* That segment holds bytes of a file that is never changed, so it cannot simply become empty. */
static bool sparse_segment_was_compacted(void)
{
    char pattern[64];

    snprintf(pattern, sizeof pattern, "[0-9]/shards/*/%016" PRIx64 "-*", sparse_segment);
    return numbers_on_nodes(pattern).lowest == UINT64_MAX;
}

static bool node_was_rebuilt(void)
{
    struct heal_status status;

    assert_ok(heal_status(heal, &status));
    bool rebuilt = status.state == HEAL_HEALTHY && status.repair.rebuilt_bytes > 0;
    heal_status_free(&status);
    return rebuilt && nodes_lost > 0 && repairs_done > 0;
}

/* The events. They run while the load does, so they return a failure and do not assert. */

static int do_nothing(void)
{
    return 0;
}

static int delete_filler(void)
{
    return load_delete_filler(files);
}

static int scrub(void)
{
    struct heal_findings findings = {0};

    int err = heal_scrub(heal, NULL, &findings);
    if (!err && (findings.errors_found > 0 || findings.lost_files.count > 0))
        err = -EUCLEAN;
    heal_paths_free(&findings.lost_files);
    return err;
}

/* It is moved away first, or the walk could delete parts of the node that repair makes anew. */
static int delete_node(void)
{
    if (rename(nodes[1], "deleted") || remove_tree("deleted"))
        return -errno;
    return 0;
}

static void run_round(int (*event)(void))
{
    load_start(files, heal);
    int err = event();
    bool load_passed = load_finish();
    assert_ok(err);
    assert_true(load_passed);
}

static void check_deeply(void)
{
    struct heal_findings findings = {0};

    assert_ok(heal_fsck("volume", &(struct heal_fsck_options){.deep = true}, NULL, &findings));
    assert_int_equal(findings.errors_found, 0);
    assert_int_equal(findings.lost_files.count, 0);
    heal_paths_free(&findings.lost_files);
}

static void test_everything_at_once(void **state)
{
    struct store_shape shape = {.k = 3, .r = 2};

    (void)state;
    assert_ok(store_shape_settle(&shape, NODE_COUNT));
    assert_ok(
        store_create("volume", nodes, NODE_COUNT, &shape, SHARD_BYTES, &(struct store_options){0}));
    open_volume();

    uint64_t last_earlier_segment = numbers_on_nodes(SHARDS).highest;
    assert_true(load_prepare(files));
    sparse_segment = numbers_on_nodes(SHARDS).highest;
    assert_true(sparse_segment > last_earlier_segment);
    assert_false(sparse_segment_was_compacted());
    first_journal_file = numbers_on_nodes(JOURNAL_FILES).lowest;
    assert_false(checkpoint_was_taken());

    run_round(delete_filler);
    wait_until(sparse_segment_was_compacted, "compaction");
    run_round(scrub);
    run_round(delete_node);
    run_round(do_nothing);
    wait_until(node_was_rebuilt, "the rebuilding of the node");
    for (unsigned rounds = 0; !checkpoint_was_taken(); rounds++) {
        if (rounds == ROUNDS_MAX)
            fail_msg("no checkpoint was taken");
        run_round(scrub);
    }
    assert_true(load_did_everything());
    close_volume();

    open_volume();
    assert_true(load_verify_files(files));
    close_volume();
    check_deeply();
    assert_int_equal(data_losses, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(test_everything_at_once)};

    alarm(HANG_S);
    return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
