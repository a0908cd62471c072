#include "tests/sim/peek.h"

#include "fs/base/clock.h"
#include "fs/heal/survey.h"
#include "fs/members/private.h"
#include "fs/store/private.h"
#include "tests/sim/sim.h"

#include <string.h>

const struct root *peek_root(const struct store *store)
{
    return &store->members->root;
}

bool peek_any_faulty(const struct store *store)
{
    return members_sets(store->members).distrusted != 0;
}

unsigned peek_working_data_nodes(const struct store *store)
{
    struct member_sets sets = members_sets(store->members);

    return bit_count(sets.working & sets.data);
}

uint64_t peek_attaches(const struct store *store)
{
    return store->members->attaches;
}

static struct commit_state peek_commits(const struct store *store)
{
    rows_lock(store->rows);
    struct commit_state state = commit_state(store->committer);
    rows_unlock(store->rows);
    return state;
}

uint64_t peek_durable_seq(const struct store *store)
{
    return peek_commits(store).durable_seq;
}

bool peek_record_pending(const struct store *store)
{
    return peek_commits(store).has_cut;
}

uint64_t peek_damage_finds(const struct store *store)
{
    return members_counts(store->members).damage_finds;
}

bool peek_scrub_interrupted(const struct store *store)
{
    rows_lock(store->rows);
    uint64_t cursor = saver_scrub_cursor(store->saver);
    rows_unlock(store->rows);
    return cursor != 0;
}

bool peek_checkpoint_due(struct store *store)
{
    return checkpoint_due(store->checkpointer);
}

int peek_take_checkpoint(struct store *store)
{
    return checkpoint_take(store->checkpointer);
}

int peek_commit_tick(struct store *store)
{
    return commit_tick(store->committer);
}

int peek_commit_tick_patiently(struct store *store)
{
    int result = commit_tick_patiently(store->committer, clock_ms());

    return result == COMMIT_WAITS ? 0 : result;
}

static bool surveys_agree(const struct survey *a, const struct survey *b)
{
    return a->segments == b->segments && a->stored_bytes == b->stored_bytes && a->away == b->away &&
           a->bad == b->bad && a->bad_members == b->bad_members && a->doubtful == b->doubtful &&
           a->unreadable_rows == b->unreadable_rows && a->unverified == b->unverified &&
           a->uncertain == b->uncertain && a->on_faulty == b->on_faulty && a->margin == b->margin &&
           memcmp(a->used_bytes, b->used_bytes, sizeof a->used_bytes) == 0;
}

void peek_check_sums(struct store *store, struct heal *heal)
{
    struct survey rows, exact, quick;
    bool right = false;

    int err = census_check(store->census, store_lock(store), &right);
    store_unlock(store);
    if (err || survey_take(heal, SURVEY_EVERY_ROW, &rows, NULL) ||
        survey_take(heal, SURVEY_EXACT, &exact, NULL) ||
        survey_take(heal, SURVEY_QUICK, &quick, NULL))
        return; /* The volume file has been damaged. */
    if (!right)
        fail("the census is wrong");
    if (!surveys_agree(&rows, &exact))
        fail("a survey by class differs from one by row");
    if (quick.margin > rows.margin || quick.doubtful != rows.doubtful ||
        (rows.bad_members & ~quick.bad_members))
        fail("a quick survey shows more safety than one by row");
}
