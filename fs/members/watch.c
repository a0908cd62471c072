#include "fs/members/watch.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/health.h"
#include "fs/members/private.h"
#include "fs/members/publish.h"
#include "fs/members/search.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>

#define PROMPT_MS 2000
#define SCOUT_WAIT_MS 50
#define NEEDED_MS 60000     /* After anybody last waited for silent members. */
#define OPENING_DEADLINES 8 /* How long an opening waits for them. */
#define DEADLINE_DOUBLINGS_MAX 4

/* A damaged label is left to a scrub. A sound one of somebody else means that another node's files
 * have been copied over this one's, and nothing there may be written or deleted any more. */
static bool has_other_label(struct members *members, unsigned slot, const struct node_probe *probe)
{
    struct label label;

    if (label_decode(probe->label_start, probe->label_start_len, &label))
        return false;
    mutex_lock(&members->state);
    bool other = label.volume != members->volume || label.uuid != members->root.members[slot].uuid;
    mutex_unlock(&members->state);
    return other;
}

static const char *why_down(struct members *members, unsigned slot, const struct node_probe *probe)
{
    if (!probe->attached)
        return probe->exists ? "its location leads somewhere else now" : "its directory is gone";
    if (has_other_label(members, slot, probe))
        return "another node's label has taken the place of its own";
    mutex_lock(&members->state);
    bool unlabelled = members->in_slot[slot].unlabelled;
    mutex_unlock(&members->state);
    return probe->labelled || unlabelled ? NULL : "its label is gone";
}

static void take_in_probe(struct members *members, struct member_ref ref, struct node_io *io,
                          bool has_admin)
{
    int err = node_wait(io);
    if (node_error_is_shortage(err))
        return; /* The next one may tell. */
    if (err) {
        member_lose(members, ref, io);
        return;
    }

    const struct node_probe *probe = node_io_probe(io);
    const char *why = why_down(members, ref.slot, probe);
    if (why) {
        member_mark_down(members, ref, why);
        return;
    }
    member_note_write_err(members, ref, probe->write_err);
    if (has_admin)
        space_note_probe(members, ref.slot, probe);
}

/* Without `admin` a member may be replaced meanwhile, so its free space is not taken note of. */
static void check_up(struct members *members, uint64_t slots, bool has_admin)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];

    FOR_EACH_BIT (slot, slots) {
        refs[slot] = member_get(members, slot);
        ios[slot] = refs[slot].node ? node_probe(refs[slot].node) : NULL;
    }
    FOR_EACH_BIT (slot, slots) {
        if (ios[slot])
            take_in_probe(members, refs[slot], ios[slot], has_admin);
        node_io_free(ios[slot]);
    }
}

void members_probe_those_up(struct members *members)
{
    check_up(members, members_sets(members).up, false);
}

/* Whether there has lately been no way around the silent members. Slow ones are then better than
 * none. */
static bool silent_are_needed(const struct members *members)
{
    uint64_t waited_ms = members->waited_ms;

    return waited_ms && clock_ms() < waited_ms + NEEDED_MS;
}

/* A disk that always takes longer than the deadline would never get a request through. */
static void adjust_deadlines(struct members *members, uint64_t slots)
{
    bool needed = silent_are_needed(members);

    FOR_EACH_BIT (slot, slots) {
        struct member *member = &members->in_slot[slot];
        unsigned factor = 1;

        mutex_lock(&members->state);
        if (needed && member_hung_lately_locked(members, slot))
            factor <<= min_u64(member->hangs, DEADLINE_DOUBLINGS_MAX);
        mutex_unlock(&members->state);
        if (factor != member->deadline_factor)
            node_stretch_deadline(member->node, factor);
        member->deadline_factor = factor;
    }
}

/* Whether a member that is down can be examined without keeping anyone waiting. */
static bool answers(struct members *members, unsigned slot, enum probe_scope scope)
{
    struct member *member = &members->in_slot[slot];

    bool needed = silent_are_needed(members);

    mutex_lock(&members->state);
    bool slow = member->slow, shunned = !needed && member_is_kept_out_locked(members, slot);
    bool has_hung = member_hung_lately_locked(members, slot);
    mutex_unlock(&members->state);
    if (scope == PROBE_BRIEFLY && has_hung)
        return false;
    if (!slow || shunned)
        return !slow;

    bool prompt = false;
    if (!member->pending_probe) {
        member->pending_probe = node_probe(member->node);
        member->pending_probe_ms = clock_ms();
        while (!node_io_done(member->pending_probe) &&
               clock_ms() < member->pending_probe_ms + SCOUT_WAIT_MS)
            clock_sleep_ms(1);
    }
    if (node_io_done(member->pending_probe)) {
        uint64_t prompt_ms =
            member->pending_probe_ms + node_traits(member->node).poll_ms + PROMPT_MS;
        prompt =
            node_finish(member->pending_probe) != -ETIMEDOUT && (needed || clock_ms() < prompt_ms);
        member->pending_probe = NULL;
    }
    mutex_lock(&members->state);
    member->slow = !prompt;
    mutex_unlock(&members->state);
    return prompt;
}

static uint64_t due_for_probe(struct members *members, uint64_t slots, bool now)
{
    uint64_t due = 0, time = clock_ms();

    FOR_EACH_BIT (slot, slots) {
        struct member *member = &members->in_slot[slot];
        uint64_t poll_ms = node_traits(member->node).poll_ms;
        /* Most outages of a remote node are short, so at first it is looked for more often. */
        mutex_lock(&members->state);
        if (!(members->up & BIT(slot)))
            poll_ms = min_u64(poll_ms, 1000 + sub_or_0(time, member->down_since_ms) / 8);
        mutex_unlock(&members->state);
        if (now || (time >= member->probed_ms + poll_ms && time >= member->identify_after_ms))
            due |= BIT(slot);
    }
    return due;
}

static int watch_once(struct members *members, uint64_t slots, enum probe_scope scope)
{
    struct member_sets sets = members_sets(members);
    uint64_t due = due_for_probe(members, slots, scope != PROBE_DUE);

    adjust_deadlines(members, slots);
    /* A brief look may pass over one that is down, so it must not put off the full one. */
    FOR_EACH_BIT (slot, scope == PROBE_BRIEFLY ? due & sets.up : due)
        members->in_slot[slot].probed_ms = clock_ms();
    check_up(members, due & sets.up, true);

    /* All that are down are looked at together, since their disks may have changed places. */
    uint64_t down = slots & ~members_sets(members).up;
    FOR_EACH_BIT (slot, down & due ? down : 0)
        if ((!(due & BIT(slot)) && node_traits(members->in_slot[slot].node).remote) ||
            !answers(members, slot, scope))
            down &= ~BIT(slot);
    uint64_t until_ms = scope == PROBE_BRIEFLY ? clock_ms() + PROBE_BRIEF_MS : UINT64_MAX;
    return down & due ? attach_look_for(members, down, until_ms) : 0;
}

static bool too_many_are_down(struct members *members)
{
    struct member_sets sets = members_sets(members);

    return !sets.up || bit_count(sets.all & ~sets.up) > members->root.shape.r;
}

/* A volume cannot be opened to bring a member online while it lacks too many. So those that are
 * offline are then taken after all, and those that are spinning up are waited for. */
static int look_harder(struct members *members)
{
    uint64_t until = clock_ms() + (uint64_t)OPENING_DEADLINES * members->options.node.deadline_ms;
    uint64_t all = members_sets(members).all;
    int err = members_sets(members).offline ? watch_once(members, all, PROBE_ALL) : 0;

    for (bool told = false;
         !err && too_many_are_down(members) && members_sets(members).silent && clock_ms() < until;
         told = true) {
        if (!told)
            log_info("waiting for %u nodes that do not answer",
                     bit_count(members_sets(members).silent));
        members->waited_ms = clock_ms();
        clock_sleep_ms(PROBE_BRIEF_MS);
        err = watch_once(members, all, PROBE_ALL);
    }
    return err;
}

int watch_probe(struct members *members, enum probe_scope scope)
{
    struct member_sets sets = members_sets(members);

    int err = watch_once(members, sets.all & ~sets.offline, scope);
    if (!err && members->opening && too_many_are_down(members))
        err = look_harder(members);
    if (members->writable)
        publish_if_behind(members);
    return err;
}

void members_probe(struct members *members, enum probe_scope scope)
{
    mutex_lock(&members->admin);
    (void)watch_probe(members, scope); /* One that is refused stays down, and says why. */
    mutex_unlock(&members->admin);
}

void members_probe_promptly(struct members *members, enum probe_scope scope)
{
    while (!mutex_lock_within(&members->admin, PROBE_BRIEF_MS)) {
        if (members->identifying) {
            members_probe_those_up(members);
            return;
        }
    }
    (void)watch_probe(members, scope); /* One that is refused stays down, and says why. */
    mutex_unlock(&members->admin);
}
