/* fsck. It first counts what is wrong without writing, since opening a volume for writing mends
 * some of it unasked. What it has fixed is then that count, less a second one. */
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/shape.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/heal/scrub.h"
#include "fs/heal/survey.h"
#include "fs/store/checkpoint.h"
#include "fs/store/parts.h"
#include "fs/store/recover.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "fs/store/threads.h"
#include "meta/check.h"
#include "meta/meta.h"
#include "meta/segment.h"

#include <errno.h>

struct check {
    const char *path;
    const struct heal_fsck_options *options;
    const struct heal_progress *progress;
    struct store *store;
    struct heal *heal;
    bool quiet, from_nodes;
    uint64_t faults, row_faults;
    uint64_t seq; /* The last record that the volume file leads to. */
};

static int open_volume(struct check *check, enum store_mode mode)
{
    struct store_options options = check->options->store;

    options.mode = mode;
    options.from_nodes = check->from_nodes;
    options.salvage |= mode == STORE_READ;
    int err = store_open(check->path, &options, &check->store);
    return err ? err : heal_open(check->store, &(struct heal_options){0}, &check->heal);
}

static int close_volume(struct check *check, int err)
{
    heal_close(check->heal);
    int closed = check->store ? store_close(check->store) : 0;
    check->heal = NULL;
    check->store = NULL;
    return err ? err : closed;
}

static void report(void *arg, const char *problem, bool fixed)
{
    struct check *check = arg;

    check->faults += !fixed;
    if (!check->quiet)
        log_error("%s", problem);
}

static int check_rows(struct check *check, bool mend)
{
    struct store *store = check->store;
    struct survey survey;

    int err = engine_report(check->heal, check->progress, "checking the tree", 0, 1);
    if (!err)
        err = survey_take(check->heal, &survey, NULL);
    if (err)
        return err;
    struct meta *meta = store_lock(store);
    err = meta_check_tree(meta, mend, clock_wall(), report, check);
    for (unsigned id = 0; id < STORE_MAX_NODES && !err; id++) {
        uint64_t used;
        err = meta_node_used(meta, id, &used);
        if (err || used == survey.used_bytes[id])
            continue;
        report(check, "the count of a node's bytes is wrong", mend);
        err = mend ? meta_node_add_used(meta, id, (int64_t)(survey.used_bytes[id] - used)) : 0;
    }
    err = rows_result(check->heal->rows, err);
    store_unlock(store);
    return err ? err : engine_report(check->heal, check->progress, "checking the tree", 1, 1);
}

static int count_faults(struct check *check, struct heal_paths *lost, uint64_t *faults)
{
    struct store *store = check->store;
    uint64_t on_nodes = 0;

    check->faults = 0;
    int err = check_rows(check, false);
    check->row_faults = check->faults;
    if (!err)
        err =
            scrub_count_faults(check->heal, !store_findings(store).crashed || store_writable(store),
                               check->quiet, &on_nodes, lost);
    if (store_findings(store).salvaged && !store_writable(store))
        report(check, "changes after a lost journal record cannot be had back", false);
    if (store_findings(store).file_is_ahead && !store_writable(store))
        report(check, "the volume file holds changes that the nodes lack", false);
    *faults = check->faults + on_nodes;
    return err;
}

static int check_database(struct check *check)
{
    struct store *store = check->store;
    struct survey survey;

    int err = engine_report(check->heal, check->progress, "checking the volume file", 0, 1);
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
        err = survey_take(check->heal, &survey, NULL);
    if (!err && survey.bad_layouts)
        err =
            log_fail(-EUCLEAN, "%s is damaged: a segment's layout is not valid", store_path(store));
    return err;
}

/* -EUCLEAN if the volume file is damaged. */
static int look(struct check *check, struct heal_findings *out)
{
    uint64_t faults = 0, ignored = 0;

    int err = open_volume(check, STORE_READ);
    if (!err) {
        check->seq = store_durable_seq(check->store);
        err = check_database(check);
    }
    if (!err)
        err = count_faults(check, &out->lost_files, &faults);
    if (!err && check->options->deep && !check->options->mend) {
        struct survey survey;
        err = scrub_verify(check->heal, false, check->progress, &faults, &ignored);
        if (!err)
            err = survey_take(check->heal, &survey, &out->lost_files);
    }
    out->errors_found += faults;
    return close_volume(check, err);
}

/* Rows that went bad in the volume file are still right on the nodes, and mending them by guesswork
 * could cost names or bytes. That is tried on a temporary copy first. */
static bool nodes_have_better_rows(struct check *check)
{
    struct check trial = {check->path, check->options, .quiet = true, .from_nodes = true};

    int err = open_volume(&trial, STORE_READ);
    bool whole = !err && !checkpoint_journal_is_broken(trial.heal->checkpointer) &&
                 !store_findings(trial.store).salvaged &&
                 store_durable_seq(trial.store) == check->seq && !check_rows(&trial, false);
    return !close_volume(&trial, err) && whole && trial.faults < check->row_faults;
}

static int mend(struct check *check, struct heal_findings *out)
{
    uint64_t left = 0, unfixed = 0, before = out->errors_found;

    check->quiet = true;
    check->from_nodes = check->row_faults && nodes_have_better_rows(check);
    if (check->from_nodes)
        log_info("making %s again from the nodes, where its rows are right", check->path);
    int err = open_volume(check, STORE_WRITE);
    if (!err)
        err = engine_need_writable(check->heal);
    if (!err) {
        store_stop_threads(check->store); /* A checkpoint of theirs would leave strays to count. */
        store_lock(check->store);
        err = store_seal(check->store, true); /* The counts must not change under the check. */
        store_unlock(check->store);
    }
    if (!err)
        err = check_rows(check, true);
    /* A record that mends rows may not fit the nodes' own copy of them, so that is replaced. */
    if (!err && check->row_faults)
        checkpoint_want(check->heal->checkpointer);
    if (!err)
        err = scrub_fix(check->heal, check->progress);
    if (!err && check->options->deep)
        err = scrub_verify(check->heal, false, check->progress, &out->errors_found, &unfixed);
    if (!err && out->errors_found > before)
        err = scrub_fix(check->heal, check->progress);
    if (!err)
        err = count_faults(check, &out->lost_files, &left);
    out->errors_found = max_u64(out->errors_found, left + unfixed);
    out->errors_fixed = err ? 0 : out->errors_found - left - unfixed;
    return close_volume(check, err);
}

int heal_fsck(const char *path, const struct heal_fsck_options *options,
              const struct heal_progress *progress, struct heal_findings *out)
{
    struct check check = {.path = path, .options = options, .progress = progress};

    *out = (struct heal_findings){0};
    int err = look(&check, out);
    if (err == -EUCLEAN) {
        out->errors_found = 1;
        if (!options->mend)
            return 0;
        err = recover_damaged(path, &options->store);
        if (!err)
            err = look(&check, out);
    }
    if (err || !options->mend)
        return err;
    err = mend(&check, out);
    /* It has said why it may not go on without -y. The faults are counted, and stay. */
    if ((err == -EROFS || err == -EUCLEAN || err == -ESTALE) && out->errors_found &&
        !options->store.salvage)
        return 0;
    return err;
}
