#include "fs/heal/audit.h"

#include "fs/base/log.h"
#include "fs/heal/pass.h"
#include "fs/heal/repair.h"
#include "fs/heal/scan.h"
#include "fs/heal/survey.h"
#include "fs/heal/verify.h"
#include "fs/store/attach.h"
#include "fs/store/checkpoint.h"
#include "fs/store/examine.h"
#include "fs/store/journal.h"
#include "fs/store/publish.h"

#include <errno.h>
#include <inttypes.h>

#define PASSED_OVER_TURNS 2

/* These two are called with `admin` held. */
static bool label_is_bad(struct store *store, unsigned id)
{
    struct label label;

    return examine_label(store->members[id].node, &label) || label.volume != store->volume ||
           label.uuid != store->root.members[id].uuid;
}

static bool root_is_bad(struct store *store, unsigned id, bool strict)
{
    struct root root;

    bool bad = examine_root(store->members[id].node, &root) || root.volume != store->volume ||
               (strict && root_compare(&root, &store->root) != ROOT_SAME);
    root_free(&root);
    return bad;
}

static uint64_t count_members(struct store *store, bool strict, bool quiet)
{
    uint64_t faults = 0;

    mutex_lock(&store->admin);
    struct member_sets sets = members_sets(store);

    /* A member that fails is emptied and let go, and gets no new roots from then on. Status tells
     * of it; the volume itself has no fault for that. */
    FOR_EACH_BIT (id, sets.all & ~sets.released) {
        const char *location = store->root.members[id].location;
        bool must_be_current = strict && !(sets.failing & BIT(id));
        bool up = members_sets(store).up & BIT(id);
        const char *fault = !up                       ? "is missing"
                            : label_is_bad(store, id) ? "has a damaged label"
                            : root_is_bad(store, id, must_be_current)
                                ? "has a damaged or outdated root"
                                : NULL;
        faults += fault != NULL;
        mutex_lock(&store->state);
        if (fault && !quiet)
            log_error("node %s %s%s%s", location, fault, up ? "" : ": ",
                      up ? "" : store->members[id].why);
        mutex_unlock(&store->state);
    }
    mutex_unlock(&store->admin);
    return faults;
}

static uint64_t tell(bool quiet, uint64_t count, const char *what)
{
    if (count && !quiet)
        log_error("%s: %" PRIu64, what, count);
    return count;
}

int audit_count(struct heal *heal, bool strict, bool quiet, uint64_t *faults,
                struct heal_paths *lost)
{
    struct store *store = heal->store;
    struct scan_counts scan;
    struct survey survey;
    unsigned fewest;

    engine_look(heal);
    *faults = count_members(store, strict, quiet);
    journal_verify(store);
    int err = scan_members(heal, UINT64_MAX, &scan);
    if (!err)
        err = survey_take(heal, &survey, lost);
    if (err)
        return err;

    /* A crash can leave the last record with too few copies. It was not acknowledged. */
    unsigned short_files = journal_short_files(store, &fewest);
    *faults += tell(quiet, sub_or_0(short_files, store->crashed && !store->writable),
                    "journal files with too few sound copies");
    *faults += tell(quiet, store->journal_broken, "gaps in the journal");
    *faults += tell(quiet, survey.bad + survey.away, "shards that are missing or damaged");
    *faults += tell(quiet, survey.unreadable_rows, "segments whose bytes or layout are lost");
    *faults += tell(quiet, strict ? scan.strays : 0, "stray shards");
    if (scan.unknown && !quiet)
        log_warn("%" PRIu64 " files among the shards are not this volume's, and are left alone",
                 scan.unknown);
    return 0;
}

static void mend_members(struct store *store)
{
    bool publishing = false;

    /* These log what fails, and the count that follows finds it again. */
    mutex_lock(&store->admin);
    FOR_EACH_BIT (id, members_sets(store).up) {
        if (label_is_bad(store, id))
            (void)attach_relabel(store, id);
        publishing |= root_is_bad(store, id, true);
    }
    if (publishing && !publish(store))
        FOR_EACH_BIT (id, members_sets(store).up)
            if (store->members[id].root_stale)
                store->members[id].root_stale = publish_to(store, store->members[id].node) != 0;
    mutex_unlock(&store->admin);
}

int audit_mend(struct heal *heal, const struct heal_progress *progress)
{
    struct store *store = heal->store;

    mend_members(store);
    journal_verify(store);
    int err = repair_everything(heal, GOAL_REPAIR, "repairing", progress);
    if (!err && checkpoint_due(store))
        (void)checkpoint_take(store); /* It logs the cause, and the count finds what it leaves. */
    if (!err)
        err = checkpoint_sweep(store, members_sets(store).up);
    if (!err)
        err = scan_members(heal, UINT64_MAX,
                           NULL); /* Strays stay while their segment lacks shards. */
    if (!err)
        err = engine_reap(heal);
    return err < 0 ? err : 0;
}

/* A member that was away for a while during a pass has had some of its shards passed over. */
static int read_those_passed_over(struct heal *heal, struct pass *first)
{
    struct store *store = heal->store;
    int err = 0;

    for (unsigned turn = 0; turn < PASSED_OVER_TURNS && first->unread && !err; turn++) {
        engine_look(heal);
        struct pass pass = {.verify = first->unread & members_sets(store).up,
                            .phase = first->phase,
                            .progress = first->progress};
        if (!pass.verify)
            return 0; /* Whoever counts the faults finds those members missing. */
        err = pass_run(heal, &pass);
        first->found += pass.found;
        first->unread = (first->unread & ~pass.verify) | pass.unread;
    }
    if (!err && (first->unread & members_sets(store).up))
        return log_fail(-EIO, "some shards could not be verified, because their nodes kept going "
                              "away: see piggyfs status, and run this again");
    return err;
}

int audit_deep(struct heal *heal, bool resumable, const struct heal_progress *progress,
               uint64_t *found, uint64_t *unfixed)
{
    struct store *store = heal->store;
    struct pass pass = {
        .verify = UINT64_MAX, .resumable = resumable, .phase = "verifying", .progress = progress};
    uint64_t failures[STORE_MAX_NODES], finds = store->damage_finds;

    store_lock(store);
    pass.after = resumable ? store->scrub_cursor : 0;
    store_unlock(store);
    bool from_start = !pass.after;
    if (!from_start)
        log_info("going on from where the last scrub stopped");
    verify_note_failures(store, failures);
    int err = pass_run(heal, &pass);
    if (!err)
        err = read_those_passed_over(heal, &pass);
    if (!err && from_start)
        verify_credit(store, ~pass.unread, failures);
    *found += pass.found + (store->damage_finds - finds);
    *unfixed += pass.unfixed;
    if (!err && resumable) {
        store_lock(store);
        store->scrub_cursor = 0;
        store_unlock(store);
        store->save_wanted = true;
    }
    return err;
}

/* A repair reads other shards as helpers, and mends those that it finds bad on its way. */
static int mend_and_count(struct heal *heal, const struct heal_progress *progress, uint64_t *found)
{
    uint64_t finds = heal->store->damage_finds;

    int err = audit_mend(heal, progress);
    *found += heal->store->damage_finds - finds;
    return err;
}

int heal_scrub(struct heal *heal, const struct heal_progress *progress, struct heal_findings *out)
{
    bool mends = heal->store->writable;
    uint64_t left = 0, unfixed = 0;

    *out = (struct heal_findings){0};
    if (atomic_exchange(&heal->scrubbing, true))
        return log_fail(-EBUSY, "a scrub is running already: wait for it to end");
    int err = audit_count(heal, false, false, &out->errors_found, NULL);
    /* What opening mended without a word was still found. */
    out->errors_found += atomic_exchange(&heal->store->mended_at_open, 0);
    if (!err && mends)
        err = mend_and_count(heal, progress, &out->errors_found);
    uint64_t before = out->errors_found;
    if (!err)
        err = audit_deep(heal, mends, progress, &out->errors_found, &unfixed);
    if (!err && mends && out->errors_found > before)
        err = mend_and_count(heal, progress, &out->errors_found);
    if (!err)
        err = audit_count(heal, false, true, &left, &out->lost_files);
    out->errors_found = max_u64(out->errors_found, left + unfixed);
    out->errors_fixed = err || !mends ? 0 : out->errors_found - left - unfixed;
    heal->scrubbing = false;
    return err;
}
