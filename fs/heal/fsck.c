/* The fsck command, which opens the volume itself. It first counts what is wrong without writing,
 * since opening a volume for writing fixes some of it unasked. What it has fixed is then that
 * count, less a second one. */
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/shape.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/inventory.h"
#include "fs/heal/private.h"
#include "fs/heal/scrub.h"
#include "fs/heal/survey.h"
#include "fs/store/census.h"
#include "fs/store/checkpoint.h"
#include "fs/store/parts.h"
#include "fs/store/recover.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "fs/store/threads.h"
#include "meta/check.h"
#include "meta/meta.h"
#include "meta/receiving.h"
#include "meta/segment.h"

#include <errno.h>

struct fsck {
    const char *path;
    const struct heal_fsck_options *options;
    const struct heal_progress *progress;
    struct store *store; /* This and `heal` are NULL while the volume is closed. */
    struct heal *heal;
    bool quiet;          /* Problems are counted but not logged. */
    bool from_nodes;     /* Open with the nodes' rows, and not those of the volume file. */
    uint64_t faults;     /* What note_problem has counted. */
    uint64_t row_faults; /* Those that the last count_faults found in the rows. */
    uint64_t seq;        /* The last record that the volume file leads to. */
};

enum row_check {
    ROWS_ONLY_COUNT,
    ROWS_FIX,
};

static int open_volume(struct fsck *fsck, enum store_mode mode)
{
    struct store_options options = fsck->options->store;

    options.mode = mode;
    options.from_nodes = fsck->from_nodes;
    options.whole_journal = true;
    /* Salvaging gives nothing up as long as nothing is written, and lets the rest be checked. */
    if (mode == STORE_READ)
        options.salvage = true;
    /* A receive is undone in memory, and for good only if rows have to be fixed. */
    options.undo_receive = mode == STORE_READ || fsck->row_faults > 0;
    int err = store_open(fsck->path, &options, &fsck->store);
    return err ? err : heal_open(fsck->store, &(struct heal_options){0}, &fsck->heal);
}

/* Also after an open that failed. Returns `err`, or else the result of closing. */
static int close_volume(struct fsck *fsck, int err)
{
    heal_close(fsck->heal);
    int closed = fsck->store ? store_close(fsck->store) : 0;
    fsck->heal = NULL;
    fsck->store = NULL;
    return err ? err : closed;
}

static void note_problem(void *arg, const char *problem, bool fixed)
{
    struct fsck *fsck = arg;

    if (!fixed)
        fsck->faults++;
    if (!fsck->quiet)
        log_error("%s", problem);
}

/* The sums are not on the nodes, so putting them right takes only a new count. */
static int check_census(struct fsck *fsck, struct meta *meta, enum row_check mode)
{
    bool right = false;

    store_assert_locked(fsck->store);
    int err = census_check(fsck->heal->census, meta, &right);
    if (err || right)
        return err;
    note_problem(fsck, "the sums of the segments are wrong", mode == ROWS_FIX);
    return mode == ROWS_FIX ? census_count(fsck->heal->census, meta) : 0;
}

/* Check the tree, and the running sums and each member's count of bytes against the segments. */
static int check_rows(struct fsck *fsck, enum row_check mode)
{
    bool fix = mode == ROWS_FIX;
    struct store *store = fsck->store;
    struct meta_receiving receiving = {0};
    struct survey survey;

    int err = engine_report(fsck->heal, fsck->progress, "checking the tree", 0, 1);
    if (!err)
        err = survey_for_findings(fsck->heal, &survey, NULL);
    if (err)
        return err;
    struct meta *meta = store_lock(store);
    err = check_census(fsck, meta, mode);
    if (!err)
        err = meta_receiving_get(meta, &receiving);
    /* A tree that is still half received has been found sound as it was before that. */
    if (!err && !(receiving.undo_view && store_writable(store)))
        err = meta_check_tree(meta, fix, clock_wall(), note_problem, fsck);
    for (unsigned slot = 0; slot < STORE_MAX_NODES && !err; slot++) {
        uint64_t used;
        err = meta_node_used(meta, slot, &used);
        if (err || used == survey.used_bytes[slot])
            continue;
        note_problem(fsck, "the count of a node's bytes is wrong", fix);
        if (fix)
            err = meta_node_add_used(meta, slot, (int64_t)(survey.used_bytes[slot] - used));
    }
    err = rows_result(fsck->heal->rows, err);
    store_unlock(store);
    return err ? err : engine_report(fsck->heal, fsck->progress, "checking the tree", 1, 1);
}

/* Count all that is wrong in the rows and on the nodes, short of reading every shard. */
static int count_faults(struct fsck *fsck, struct heal_paths *lost, uint64_t *faults)
{
    struct store *store = fsck->store;
    uint64_t on_nodes = 0;

    fsck->faults = 0;
    int err = check_rows(fsck, ROWS_ONLY_COUNT);
    fsck->row_faults = fsck->faults;

    /* What a crash has left is no fault until an opening for writing has had its chance to tidy. */
    unsigned flags = fsck->quiet ? SCRUB_QUIET : 0;
    if (!store_findings(store).crashed || store_writable(store))
        flags |= SCRUB_STRICT;
    if (!err)
        err = scrub_count_faults(fsck->heal, flags, &on_nodes, lost);
    if (store_findings(store).salvaged && !store_writable(store))
        note_problem(fsck, "changes after a lost journal record cannot be had back", false);
    if (store_findings(store).file_is_ahead && !store_writable(store))
        note_problem(fsck, "the volume file holds changes that the nodes lack", false);
    /* A power cut may tear it, and the next mount then mends it unasked. */
    if (store_findings(store).head_damaged && !store_findings(store).crashed &&
        !store_writable(store))
        note_problem(fsck, "the copy of the key slots in the volume file is damaged", false);
    *faults = fsck->faults + on_nodes;
    return err;
}

/* -EUCLEAN if the volume file is damaged, and another error if this machine kept it from being
 * checked. */
static int check_database(struct fsck *fsck)
{
    struct store *store = fsck->store;
    struct survey survey;

    int err = engine_report(fsck->heal, fsck->progress, "checking the volume file", 0, 1);
    if (err)
        return err;
    struct meta *meta = store_lock(store);
    err = meta_check_integrity(meta);
    if (err && meta_host_error(meta))
        err = log_fail(meta_host_error(meta), "cannot check %s: %s", store_path(store),
                       meta_error(meta));
    else if (err)
        err = log_fail(-EUCLEAN, "%s is damaged: %s", store_path(store), meta_error(meta));
    store_unlock(store);
    if (!err)
        err = survey_for_findings(fsck->heal, &survey, NULL);
    if (!err && survey.bad_layouts)
        err =
            log_fail(-EUCLEAN, "%s is damaged: a segment's layout is not valid", store_path(store));
    return err;
}

/* The first count. -EUCLEAN if the volume file is damaged. A deep check reads the shards here only
 * if fix_volume is not going to. */
static int check_read_only(struct fsck *fsck, struct heal_findings *out)
{
    uint64_t faults = 0, ignored = 0;

    int err = open_volume(fsck, STORE_READ);
    if (!err) {
        fsck->seq = store_durable_seq(fsck->store);
        err = check_database(fsck);
    }
    if (!err)
        err = count_faults(fsck, &out->lost_files, &faults);
    if (!err && fsck->options->deep && !fsck->options->fix) {
        struct survey survey;
        err = scrub_verify(fsck->heal, SCRUB_FROM_START, fsck->progress, &faults, &ignored);
        if (!err)
            err = survey_for_findings(fsck->heal, &survey, &out->lost_files);
    }
    out->errors_found += faults;
    return close_volume(fsck, err);
}

/* Rows that went bad in the volume file are still right on the nodes, and fixing them by guesswork
 * could cost names or bytes. That is tried on a temporary copy first. */
static bool nodes_have_better_rows(struct fsck *fsck)
{
    struct fsck trial = {
        .path = fsck->path, .options = fsck->options, .quiet = true, .from_nodes = true};

    int err = open_volume(&trial, STORE_READ);
    bool whole = !err && !checkpoint_journal_is_broken(trial.heal->checkpointer) &&
                 !store_findings(trial.store).salvaged &&
                 store_durable_seq(trial.store) == fsck->seq &&
                 !check_rows(&trial, ROWS_ONLY_COUNT);
    err = close_volume(&trial, err);
    return !err && whole && trial.faults < fsck->row_faults;
}

/* Open for writing, put right what can be, and count what is left. */
static int fix_volume(struct fsck *fsck, struct heal_findings *out)
{
    uint64_t left = 0, unfixed = 0, before = out->errors_found;

    fsck->quiet = true;
    fsck->from_nodes = fsck->row_faults && nodes_have_better_rows(fsck);
    if (fsck->from_nodes)
        log_info("making %s again from the nodes, where its rows are right", fsck->path);
    int err = open_volume(fsck, STORE_WRITE);
    if (!err)
        err = engine_need_writable(fsck->heal);
    if (!err) {
        store_stop_threads(fsck->store); /* A checkpoint of theirs would leave strays to count. */
        store_lock(fsck->store);
        err = store_seal(fsck->store, true); /* The counts must not change under the check. */
        store_unlock(fsck->store);
    }
    if (!err)
        err = check_rows(fsck, ROWS_FIX);
    /* A record that fixes rows may not fit the nodes' own copy of them, so that is replaced. */
    if (!err && fsck->row_faults)
        checkpoint_want(fsck->heal->checkpointer);
    /* Repair alone would not look at the lengths of a large volume's shards. */
    if (!err && census_is_large(fsck->heal->census))
        err = inventory_take_in_full(fsck->heal, NULL);
    if (!err)
        err = scrub_fix(fsck->heal, fsck->progress);
    if (!err && fsck->options->deep)
        err = scrub_verify(fsck->heal, SCRUB_FROM_START, fsck->progress, &out->errors_found,
                           &unfixed);
    if (!err && out->errors_found > before)
        err = scrub_fix(fsck->heal, fsck->progress);
    if (!err)
        err = count_faults(fsck, &out->lost_files, &left);
    out->errors_found = max_u64(out->errors_found, left + unfixed);
    out->errors_fixed = err ? 0 : out->errors_found - left - unfixed;
    return close_volume(fsck, err);
}

int heal_fsck(const char *path, const struct heal_fsck_options *options,
              const struct heal_progress *progress, struct heal_findings *out)
{
    struct fsck fsck = {.path = path, .options = options, .progress = progress};

    *out = (struct heal_findings){0};
    int err = check_read_only(&fsck, out);
    if (err == -EUCLEAN) {
        /* Nothing can be checked with a damaged volume file, until it is made again. */
        out->errors_found = 1;
        if (!options->fix)
            return 0;
        err = recover_damaged(path, &options->store);
        if (!err)
            err = check_read_only(&fsck, out);
    }
    if (err || !options->fix)
        return err;
    err = fix_volume(&fsck, out);
    /* It has said why it may not go on without -y. The faults are counted, and stay. */
    if ((err == -EROFS || err == -EUCLEAN || err == -ESTALE) && out->errors_found &&
        !options->store.salvage)
        return 0;
    return err;
}
