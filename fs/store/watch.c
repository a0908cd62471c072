#include "fs/store/watch.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/attach.h"
#include "fs/store/members.h"
#include "fs/store/publish.h"
#include "fs/store/root.h"
#include "fs/store/space.h"

#include <errno.h>

#define PROMPT_MS 2000
#define SCOUT_WAIT_MS 50
#define NEEDED_MS 60000     /* After anybody last waited for silent members. */
#define OPENING_DEADLINES 8 /* How long an opening waits for them. */
#define DEADLINE_DOUBLINGS_MAX 4

/* A damaged label is left to a scrub. A sound one of somebody else means that another node's files
 * have been copied over this one's, and nothing there may be written or deleted any more. */
static bool has_other_label(struct store *store, unsigned id, const struct node_probe *probe)
{
    struct label label;

    if (label_decode(probe->label_start, probe->label_start_len, &label))
        return false;
    mutex_lock(&store->state);
    bool other = label.volume != store->volume || label.uuid != store->root.members[id].uuid;
    mutex_unlock(&store->state);
    return other;
}

static const char *why_down(struct store *store, unsigned id, const struct node_probe *probe)
{
    if (!probe->attached)
        return probe->exists ? "its location leads somewhere else now" : "its directory is gone";
    if (has_other_label(store, id, probe))
        return "another node's label has taken the place of its own";
    mutex_lock(&store->state);
    bool unlabelled = store->members[id].unlabelled;
    mutex_unlock(&store->state);
    return probe->labelled || unlabelled ? NULL : "its label is gone";
}

static void take_in_probe(struct store *store, struct member_ref ref, struct node_io *io,
                          bool has_admin)
{
    int err = node_wait(io);
    if (node_error_is_shortage(err))
        return; /* The next one may tell. */
    if (err) {
        member_lose(store, ref, io);
        return;
    }

    const struct node_probe *probe = node_io_probe(io);
    const char *why = why_down(store, ref.id, probe);
    if (why) {
        member_mark_down(store, ref, why);
        return;
    }
    member_note_write_err(store, ref, probe->write_err);
    if (has_admin)
        space_note_probe(store, ref.id, probe);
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
        if (ios[id])
            take_in_probe(store, refs[id], ios[id], has_admin);
        node_io_free(ios[id]);
    }
}

void watch_those_up(struct store *store)
{
    check_up(store, members_sets(store).up, false);
}

/* Whether there has lately been no way around the silent members. Slow ones are then better than
 * none. */
static bool silent_are_needed(const struct store *store)
{
    uint64_t waited_ms = store->waited_ms;

    return waited_ms && clock_ms() < waited_ms + NEEDED_MS;
}

/* A disk that always takes longer than the deadline would never get a request through. */
static void adjust_deadlines(struct store *store, uint64_t members)
{
    bool needed = silent_are_needed(store);

    FOR_EACH_BIT (id, members) {
        struct member *member = &store->members[id];
        unsigned factor = 1;

        mutex_lock(&store->state);
        if (needed && member_hung_lately_locked(store, id))
            factor <<= min_u64(member->hangs, DEADLINE_DOUBLINGS_MAX);
        mutex_unlock(&store->state);
        if (factor != member->deadline_factor)
            node_stretch_deadline(member->node, factor);
        member->deadline_factor = factor;
    }
}

/* Whether a member that is down can be examined without keeping anyone waiting. */
static bool answers(struct store *store, unsigned id, enum watch_scope scope)
{
    struct member *member = &store->members[id];

    bool needed = silent_are_needed(store);

    mutex_lock(&store->state);
    bool slow = member->slow, shunned = !needed && member_is_shunned_locked(store, id);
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
        uint64_t prompt_ms = member->scout_ms + node_traits(member->node).poll_ms + PROMPT_MS;
        prompt = node_finish(member->scout) != -ETIMEDOUT && (needed || clock_ms() < prompt_ms);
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
            poll_ms = min_u64(poll_ms, 1000 + sub_or_0(time, member->down_since_ms) / 8);
        mutex_unlock(&store->state);
        if (now || (time >= member->probed_ms + poll_ms && time >= member->examine_after_ms))
            due |= BIT(id);
    }
    return due;
}

static int watch_once(struct store *store, uint64_t members, enum watch_scope scope)
{
    struct member_sets sets = members_sets(store);
    uint64_t due = due_for_probe(store, members, scope != WATCH_DUE);

    adjust_deadlines(store, members);
    /* A brief look may pass over one that is down, so it must not put off the full one. */
    FOR_EACH_BIT (id, scope == WATCH_BRIEFLY ? due & sets.up : due)
        store->members[id].probed_ms = clock_ms();
    check_up(store, due & sets.up, true);

    /* All that are down are looked at together, since their disks may have changed places. */
    uint64_t down = members & ~members_sets(store).up;
    FOR_EACH_BIT (id, down & due ? down : 0)
        if ((!(due & BIT(id)) && node_traits(store->members[id].node).remote) ||
            !answers(store, id, scope))
            down &= ~BIT(id);
    uint64_t until_ms = scope == WATCH_BRIEFLY ? clock_ms() + WATCH_BRIEF_MS : UINT64_MAX;
    return down & due ? attach_look_for(store, down, until_ms) : 0;
}

static bool too_many_are_down(struct store *store)
{
    struct member_sets sets = members_sets(store);

    return !sets.up || bit_count(sets.all & ~sets.up) > store->root.shape.r;
}

/* A volume cannot be opened to bring a member online while it lacks too many. So those that are
 * offline are then taken after all, and those that are spinning up are waited for. */
static int look_harder(struct store *store)
{
    uint64_t until = clock_ms() + (uint64_t)OPENING_DEADLINES * store->node_options.deadline_ms;
    uint64_t all = members_sets(store).all;
    int err = members_sets(store).offline ? watch_once(store, all, WATCH_ALL) : 0;

    for (bool told = false;
         !err && too_many_are_down(store) && members_sets(store).silent && clock_ms() < until;
         told = true) {
        if (!told)
            log_info("waiting for %u nodes that do not answer",
                     bit_count(members_sets(store).silent));
        store->waited_ms = clock_ms();
        clock_sleep_ms(WATCH_BRIEF_MS);
        err = watch_once(store, all, WATCH_ALL);
    }
    return err;
}

int watch_members(struct store *store, enum watch_scope scope)
{
    struct member_sets sets = members_sets(store);

    int err = watch_once(store, sets.all & ~sets.offline, scope);
    if (!err && store->opening && too_many_are_down(store))
        err = look_harder(store);
    if (store->writable)
        publish_if_behind(store);
    return err;
}
