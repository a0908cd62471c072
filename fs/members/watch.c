/* Probing the members: those that are up, to notice that one has gone, and those that are down, to
 * notice that one is back. The daemon does so all the time, and commands do before they act. */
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

/* A slow member is prompt again if it answers a probe within one interval of polling and this. */
#define PROMPT_MS 2000

/* How long such a probe is waited for at once. After that, a later round collects the answer. */
#define SLOW_PROBE_WAIT_MS 50

#define NEEDED_MS 60000 /* Silent members count as needed for this long after a wait for them. */
#define OPENING_DEADLINES 8 /* How long an opening waits for them. */
#define DEADLINE_DOUBLINGS_MAX 4

/* Without `admin` a member may be replaced while it is probed, so its free space is not recorded.
 */
enum probe_use {
    PRESENCE_ONLY,
    PRESENCE_AND_SPACE,
};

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

/* Why a member that is up has to go down, going by its probe; NULL if it need not. */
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

static void await_probe(struct members *members, struct member_ref ref, struct node_io *io,
                        enum probe_use use)
{
    int err = node_wait(io);
    if (node_error_is_shortage(err))
        return; /* The next one may tell. */
    if (err) {
        member_mark_lost(members, ref, io);
        return;
    }

    const struct node_probe *probe = node_io_probe(io);
    const char *why = why_down(members, ref.slot, probe);
    if (why) {
        member_mark_down(members, ref, why);
        return;
    }
    member_note_write_err(members, ref, probe->write_err);
    if (use == PRESENCE_AND_SPACE) {
        assert_held(&members->admin);
        space_note_probe(members, ref.slot, probe);
    }
}

/* All probes are sent before any is waited for, so that slow disks do not add up. */
static void probe_up_members(struct members *members, uint64_t slots, enum probe_use use)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];

    FOR_EACH_BIT (slot, slots) {
        refs[slot] = member_get(members, slot);
        ios[slot] = refs[slot].node ? node_probe(refs[slot].node) : NULL;
    }
    FOR_EACH_BIT (slot, slots) {
        if (ios[slot])
            await_probe(members, refs[slot], ios[slot], use);
        node_io_free(ios[slot]);
    }
}

void members_probe_those_up(struct members *members)
{
    probe_up_members(members, members_sets(members).up, PRESENCE_ONLY);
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
    assert_held(&members->admin);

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

/* Send a slow member a probe, or collect the one that an earlier round sent. This sleeps for
 * SLOW_PROBE_WAIT_MS at most. Returns whether it has answered in time; if it is `needed`, any
 * answer within the deadline will do. */
static bool probe_slow_member(struct members *members, unsigned slot, bool needed)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];

    if (!member->pending_probe) {
        member->pending_probe = node_probe(member->node);
        member->pending_probe_ms = clock_ms();
        while (!node_io_done(member->pending_probe) &&
               clock_ms() < member->pending_probe_ms + SLOW_PROBE_WAIT_MS)
            clock_sleep_ms(1);
    }
    if (!node_io_done(member->pending_probe))
        return false;

    uint64_t prompt_ms = member->pending_probe_ms + node_traits(member->node).poll_ms + PROMPT_MS;
    int err = node_finish(member->pending_probe);
    member->pending_probe = NULL;
    return err != -ETIMEDOUT && (needed || clock_ms() < prompt_ms);
}

/* Identifying a member that hangs would hold `admin` for a whole deadline. So one that has hung is
 * probed first. Returns whether the member, which is down, may be identified now. */
static bool probe_before_search(struct members *members, unsigned slot, enum probe_scope scope)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];
    bool needed = silent_are_needed(members);

    mutex_lock(&members->state);
    bool slow = member->slow;
    bool kept_out = !needed && member_is_kept_out_locked(members, slot);
    bool has_hung = member_hung_lately_locked(members, slot);
    mutex_unlock(&members->state);
    if (scope == PROBE_BRIEFLY && has_hung)
        return false;
    if (!slow)
        return true;
    if (kept_out)
        return false;

    bool prompt = probe_slow_member(members, slot, needed);
    mutex_lock(&members->state);
    member->slow = !prompt;
    mutex_unlock(&members->state);
    return prompt;
}

static uint64_t due_for_probe(struct members *members, uint64_t slots, enum probe_scope scope)
{
    assert_held(&members->admin);

    uint64_t due = 0, time = clock_ms();

    FOR_EACH_BIT (slot, slots) {
        struct member *member = &members->in_slot[slot];
        uint64_t poll_ms = node_traits(member->node).poll_ms;
        /* Most outages of a remote node are short, so at first it is looked for more often. */
        mutex_lock(&members->state);
        if (!(members->up & BIT(slot)))
            poll_ms = min_u64(poll_ms, 1000 + sub_or_0(time, member->down_since_ms) / 8);
        mutex_unlock(&members->state);
        if (scope != PROBE_DUE ||
            (time >= member->probed_ms + poll_ms && time >= member->identify_after_ms))
            due |= BIT(slot);
    }
    return due;
}

static int probe_round(struct members *members, uint64_t slots, enum probe_scope scope)
{
    assert_held(&members->admin);

    struct member_sets sets = members_sets(members);
    uint64_t due = due_for_probe(members, slots, scope);

    adjust_deadlines(members, slots);

    /* A brief round may pass over one that is down, so it must not put off the full one. */
    uint64_t probed = scope == PROBE_BRIEFLY ? due & sets.up : due;
    FOR_EACH_BIT (slot, probed)
        members->in_slot[slot].probed_ms = clock_ms();
    probe_up_members(members, due & sets.up, PRESENCE_AND_SPACE);

    /* If one that is down is due, all are searched for, since their disks may have changed places.
     * A remote node has no disk that could. */
    uint64_t down = slots & ~members_sets(members).up;
    if (!(down & due))
        return 0;
    uint64_t wanted = 0;
    FOR_EACH_BIT (slot, down) {
        if (!(due & BIT(slot)) && node_traits(members->in_slot[slot].node).remote)
            continue;
        if (probe_before_search(members, slot, scope))
            wanted |= BIT(slot);
    }
    if (!(wanted & due))
        return 0;
    uint64_t until_ms = scope == PROBE_BRIEFLY ? clock_ms() + PROBE_BRIEF_MS : UINT64_MAX;
    return search_for_members(members, wanted, until_ms);
}

static bool too_many_are_down(struct members *members)
{
    assert_held(&members->admin);

    struct member_sets sets = members_sets(members);

    return !(sets.up & sets.data) || bit_count(sets.away) > members->root.shape.r;
}

/* A volume cannot be opened to bring a member online while it lacks too many. So those that are
 * offline are then taken after all, and those that are spinning up are waited for. */
static int wait_for_enough_to_open(struct members *members)
{
    assert_held(&members->admin);

    uint64_t until = clock_ms() + (uint64_t)OPENING_DEADLINES * members->options.node.deadline_ms;
    uint64_t all = members_sets(members).all;
    bool logged = false;
    int err = 0;

    if (members_sets(members).offline)
        err = probe_round(members, all, PROBE_ALL);
    while (!err && too_many_are_down(members) && members_sets(members).silent &&
           clock_ms() < until) {
        if (!logged)
            log_info("waiting for %u nodes that do not answer",
                     bit_count(members_sets(members).silent));
        logged = true;
        members->waited_ms = clock_ms();
        clock_sleep_ms(PROBE_BRIEF_MS);
        err = probe_round(members, all, PROBE_ALL);
    }
    return err;
}

int watch_probe(struct members *members, enum probe_scope scope)
{
    assert_held(&members->admin);

    struct member_sets sets = members_sets(members);

    int err = probe_round(members, sets.all & ~sets.offline, scope);
    if (!err && members->opening && too_many_are_down(members))
        err = wait_for_enough_to_open(members);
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
