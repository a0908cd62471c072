#include "tests/sim/peek.h"

#include "fs/store/members.h"

const struct root *peek_root(const struct store *store)
{
    return &store->root;
}

bool peek_any_faulty(const struct store *store)
{
    return members_sets_locked(store).distrusted != 0;
}

uint64_t peek_attaches(const struct store *store)
{
    return store->attaches;
}

uint64_t peek_durable_seq(const struct store *store)
{
    return store->durable_seq;
}

bool peek_record_pending(const struct store *store)
{
    return store->cut != NULL;
}

uint64_t peek_damage_finds(const struct store *store)
{
    return store->damage_finds;
}

bool peek_scrub_interrupted(const struct store *store)
{
    return store->scrub_cursor != 0;
}
