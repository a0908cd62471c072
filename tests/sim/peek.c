#include "tests/sim/peek.h"

#include "fs/base/clock.h"
#include "fs/members/private.h"
#include "fs/store/private.h"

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
