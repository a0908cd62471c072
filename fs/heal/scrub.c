/* The scrub command, and the steps that fsck shares with it. A scrub counts the faults that show
 * without reading data, puts them right, verifies every shard, and counts again. What it has fixed
 * is all that it found, less the last count. */
#include "fs/heal/scrub.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/shape.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/inventory.h"
#include "fs/heal/pass.h"
#include "fs/heal/plan.h"
#include "fs/heal/private.h"
#include "fs/heal/repair.h"
#include "fs/heal/survey.h"
#include "fs/journal/journal.h"
#include "fs/members/labels.h"
#include "fs/members/table.h"
#include "fs/members/trust.h"
#include "fs/store/checkpoint.h"
#include "fs/store/parts.h"
#include "fs/store/save.h"
#include "fs/store/store.h"

#include <errno.h>
#include <inttypes.h>

#define PASSED_OVER_TURNS 2 /* Further passes for the members that were away during the first. */

/* Returns `count`, for the caller to add up. */
static uint64_t log_faults(bool quiet, uint64_t count, const char *what)
{
    if (count && !quiet)
        log_error("%s: %" PRIu64, what, count);
    return count;
}

int scrub_count_faults(struct heal *heal, unsigned flags, uint64_t *faults, struct heal_paths *lost)
{
    bool strict = flags & SCRUB_STRICT, quiet = flags & SCRUB_QUIET;
    struct inventory_counts listed;
    struct survey survey;
    unsigned fewest;

    engine_probe(heal);
    *faults = members_count_faults(heal->members, strict, quiet);
    checkpoint_verify_journal(heal->checkpointer);
    int err = inventory_take_in_full(heal, &listed);
    if (!err)
        err = survey_for_findings(heal, &survey, lost);
    if (err)
        return err;

    /* A crash can leave the last record with too few copies. It was not acknowledged. */
    unsigned short_files = journal_short_files(heal->journal, &fewest);
    if (short_files > 0 && store_findings(heal->store).crashed && !store_writable(heal->store))
        short_files--;
    *faults += log_faults(quiet, short_files, "journal files with too few sound copies");
    if (checkpoint_journal_is_broken(heal->checkpointer))
        *faults += log_faults(quiet, 1, "gaps in the journal");
    *faults += log_faults(quiet, survey.bad + survey.away, "shards that are missing or damaged");
    *faults += log_faults(quiet, survey.unreadable_rows, "segments whose bytes or layout are lost");
    *faults += log_faults(quiet, survey.with_bad_frames, "segments with a frame that is damaged");
    if (strict)
        *faults += log_faults(quiet, listed.strays, "stray shards");
    if (listed.unknown && !quiet)
        log_warn("%" PRIu64 " files among the shards are not this volume's, and are left alone",
                 listed.unknown);
    return 0;
}

int scrub_fix(struct heal *heal, const struct heal_progress *progress)
{
    members_fix(heal->members);
    checkpoint_verify_journal(heal->checkpointer);
    int err = repair_everything(heal, GOAL_REPAIR, "repairing", progress);
    /* A checkpoint that fails logs the cause, and the next count finds what it leaves. */
    if (!err && checkpoint_due(heal->checkpointer))
        (void)checkpoint_take(heal->checkpointer);
    if (!err)
        err = checkpoint_sweep(heal->checkpointer, members_sets(heal->members).up);
    /* Strays were kept while their segment lacked shards, and can go now. */
    if (!err)
        err = inventory_take(heal, UINT64_MAX);
    if (!err)
        err = engine_collect(heal);
    return err < 0 ? err : 0;
}

/* A member that was away for a while during a pass has had some of its shards passed over. */
static int verify_those_passed_over(struct heal *heal, struct pass *first)
{
    int err = 0;

    for (unsigned turn = 0; turn < PASSED_OVER_TURNS && first->unread && !err; turn++) {
        engine_probe(heal);
        struct pass pass = {.verify = first->unread & members_sets(heal->members).up,
                            .is_scrub = true,
                            .phase = first->phase,
                            .progress = first->progress};
        if (!pass.verify)
            return 0; /* Whoever counts the faults finds those members missing. */
        err = pass_run(heal, &pass);
        first->found += pass.found;
        first->unread = (first->unread & ~pass.verify) | pass.unread;
    }
    if (!err && (first->unread & members_sets(heal->members).up))
        return log_fail(-EIO, "some shards could not be verified, because their nodes kept going "
                              "away: see piggyfs status, and run this again");
    return err;
}

int scrub_verify(struct heal *heal, enum scrub_start start, const struct heal_progress *progress,
                 uint64_t *found, uint64_t *unfixed)
{
    bool resumable = start == SCRUB_FROM_CURSOR;
    struct pass pass = {.verify = UINT64_MAX,
                        .is_scrub = true,
                        .resumable = resumable,
                        .phase = "verifying",
                        .progress = progress};
    uint64_t failures[STORE_MAX_NODES], finds = members_counts(heal->members).damage_finds;

    store_lock(heal->store);
    pass.after = resumable ? saver_scrub_cursor(heal->saver) : 0;
    store_unlock(heal->store);
    bool from_start = !pass.after;
    if (!from_start)
        log_info("going on from where the last scrub stopped");
    members_note_failures(heal->members, failures);
    int err = pass_run(heal, &pass);
    if (!err)
        err = verify_those_passed_over(heal, &pass);
    /* A resumed scrub says nothing of the shards before its cursor, which may have gone bad since.
     */
    if (!err && from_start)
        members_credit_verified(heal->members, ~pass.unread, failures);
    *found += pass.found + (members_counts(heal->members).damage_finds - finds);
    *unfixed += pass.unfixed;
    if (!err && resumable) {
        store_lock(heal->store);
        saver_set_scrub_cursor(heal->saver, 0);
        store_unlock(heal->store);
        saver_want_save(heal->saver);
    }
    return err;
}

/* A repair reads other shards as helpers, and rebuilds those that it finds bad on its way. */
static int fix_and_count(struct heal *heal, const struct heal_progress *progress, uint64_t *found)
{
    uint64_t finds = members_counts(heal->members).damage_finds;

    int err = scrub_fix(heal, progress);
    *found += members_counts(heal->members).damage_finds - finds;
    return err;
}

int heal_scrub(struct heal *heal, const struct heal_progress *progress, struct heal_findings *out)
{
    bool writable = store_writable(heal->store);
    uint64_t left = 0, unfixed = 0;

    *out = (struct heal_findings){0};
    if (atomic_exchange(&heal->scrubbing, true))
        return log_fail(-EBUSY, "a scrub is running already: wait for it to end");
    int err = scrub_count_faults(heal, 0, &out->errors_found, NULL);
    /* What opening fixed without a word was still found. */
    out->errors_found += store_take_labels_fixed(heal->store);
    if (!err && writable)
        err = fix_and_count(heal, progress, &out->errors_found);
    uint64_t before = out->errors_found;
    if (!err)
        err = scrub_verify(heal, writable ? SCRUB_FROM_CURSOR : SCRUB_FROM_START, progress,
                           &out->errors_found, &unfixed);
    if (!err && writable && out->errors_found > before)
        err = fix_and_count(heal, progress, &out->errors_found);
    if (!err)
        err = scrub_count_faults(heal, SCRUB_QUIET, &left, &out->lost_files);
    out->errors_found = max_u64(out->errors_found, left + unfixed);
    if (!err && writable)
        out->errors_fixed = out->errors_found - left - unfixed;
    heal->scrubbing = false;
    return err;
}
