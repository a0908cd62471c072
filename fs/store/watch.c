#include "fs/store/watch.h"

#include "fs/base/clock.h"
#include "fs/store/attach.h"
#include "fs/store/members.h"
#include "fs/store/publish.h"
#include "fs/store/space.h"

#include <errno.h>

#define PROMPT_MS 2000
#define SCOUT_WAIT_MS 50

static const char *why_down(struct store *store, unsigned id, struct node_io *io)
{
    if (node_wait(io))
        return node_io_why(io);

    const struct node_probe *probe = node_io_probe(io);
    if (!probe->attached)
        return probe->exists ? "its location leads somewhere else now" : "its directory is gone";
    mutex_lock(&store->state);
    bool unlabelled = store->members[id].unlabelled;
    mutex_unlock(&store->state);
    return probe->labelled || unlabelled ? NULL : "its label is gone";
}

/* Without `admin` a member may be replaced meanwhile, so its free space is not taken note of. */
static void check_up(struct store *store, uint64_t members, bool has_admin)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];

    FOR_EACH_BIT (id, members) {
        refs[id] = member_get(store, id);
        ios[id] = refs[id].node ? node_probe(refs[id].node) : NULL;
    }
    FOR_EACH_BIT (id, members) {
        if (!ios[id])
            continue;
        const char *why = why_down(store, id, ios[id]);
        if (node_wait(ios[id]) == -ETIMEDOUT)
            member_note_hang(store, refs[id]);
        if (why)
            member_mark_down(store, refs[id], why);
        else if (has_admin)
            space_note_probe(store, id, node_io_probe(ios[id]));
        node_io_free(ios[id]);
    }
}

void watch_those_up(struct store *store)
{
    check_up(store, members_sets(store).up, false);
}

/* Whether a member that is down can be examined without keeping anyone waiting. */
static bool answers(struct store *store, unsigned id, enum watch_scope scope)
{
    struct member *member = &store->members[id];

    mutex_lock(&store->state);
    bool slow = member->slow, shunned = member_is_shunned_locked(store, id);
    bool has_hung = member_hung_lately_locked(store, id);
    mutex_unlock(&store->state);
    if (scope == WATCH_BRIEFLY && has_hung)
        return false;
    if (!slow || shunned)
        return !slow;

    bool prompt = false;
    if (!member->scout) {
        member->scout = node_probe(member->node);
        member->scout_ms = clock_ms();
        while (!node_io_done(member->scout) && clock_ms() < member->scout_ms + SCOUT_WAIT_MS)
            clock_sleep_ms(1);
    }
    if (node_io_done(member->scout)) {
        prompt = node_finish(member->scout) != -ETIMEDOUT &&
                 clock_ms() < member->scout_ms + node_traits(member->node).poll_ms + PROMPT_MS;
        member->scout = NULL;
    }
    mutex_lock(&store->state);
    member->slow = !prompt;
    mutex_unlock(&store->state);
    return prompt;
}

static uint64_t due_for_probe(struct store *store, uint64_t members, bool now)
{
    uint64_t due = 0, time = clock_ms();

    FOR_EACH_BIT (id, members) {
        struct member *member = &store->members[id];
        uint64_t poll_ms = node_traits(member->node).poll_ms;
        /* Most outages of a remote node are short, so at first it is looked for more often. */
        mutex_lock(&store->state);
        if (!(store->up & BIT(id)))
            poll_ms = min_u64(poll_ms, 1000 + less_u64(time, member->down_since_ms) / 8);
        mutex_unlock(&store->state);
        if (now || (time >= member->probed_ms + poll_ms && time >= member->examine_after_ms))
            due |= BIT(id);
    }
    return due;
}

int watch_members(struct store *store, enum watch_scope scope)
{
    struct member_sets sets = members_sets(store);
    uint64_t due = due_for_probe(store, sets.all, scope != WATCH_DUE);

    /* A brief look may pass over one that is down, so it must not put off the full one. */
    FOR_EACH_BIT (id, scope == WATCH_BRIEFLY ? due & sets.up : due)
        store->members[id].probed_ms = clock_ms();
    check_up(store, due & sets.up, true);

    /* All that are down are looked at together, since their disks may have changed places. */
    uint64_t down = sets.all & ~members_sets(store).up;
    FOR_EACH_BIT (id, down & due ? down : 0)
        if ((!(due & BIT(id)) && node_traits(store->members[id].node).remote) ||
            !answers(store, id, scope))
            down &= ~BIT(id);
    uint64_t until_ms = scope == WATCH_BRIEFLY ? clock_ms() + WATCH_BRIEF_MS : UINT64_MAX;
    int err = down & due ? attach_look_for(store, down, until_ms) : 0;
    if (store->writable)
        publish_if_behind(store);
    return err;
}
