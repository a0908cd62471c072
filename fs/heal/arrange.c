/* The background starts on this only once a user has written, and uses only disks that are known to
 * be turning. It defragments and joins while users are away, and drops a copy when they come back.
 * A slow writer may never go away, so a backlog of short segments is joined beside it, with long
 * rests.
 *
 * A copy downloads its sources, which on a bucket costs money. So a volume of buckets alone is
 * arranged only on command, and one with some buckets only has its backlog joined. */
#include "fs/heal/arrange.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/compact.h"
#include "fs/heal/copy.h"
#include "fs/heal/defrag.h"
#include "fs/heal/engine.h"
#include "fs/heal/join.h"
#include "fs/heal/private.h"
#include "fs/members/place.h"
#include "fs/members/seek.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/store/catalog.h"
#include "fs/store/collect.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"

#include <errno.h>
#include <stdlib.h>

#define IDLE_MS 3000       /* Users are away this long after their last read or write. */
#define AWAKE_MS 60000     /* A disk is taken to be turning for this long after it was used. */
#define REST_PER_WORK 7    /* Beside users, joining takes an eighth of the time. */
#define DISK_SHARE 12      /* And this percentage of a disk that users keep busy. */
#define FAILED_MS 60000    /* The rest after a copy has failed. */
#define ROOM_SEGMENTS 4    /* With room for fewer, nothing is copied. */
#define JOIN_GENERATIONS 3 /* How often a command may join what it has itself joined. */

struct arranger {
    struct heal *heal;
    struct joiner *joiner;
    struct defragmenter *defrag;
    uint64_t taken_write_ms; /* The last write that `defrag` has heard of. */
    uint64_t rest_until_ms;  /* For joining beside users. */
    uint64_t retry_ms;       /* For everything, after a failure. */

    /* The bytes that each member had moved when we last looked, and when it last moved any. */
    uint64_t looked_ms;
    uint64_t moved_bytes[STORE_MAX_NODES], used_ms[STORE_MAX_NODES];
};

struct arranger *arrange_new(struct heal *heal)
{
    struct arranger *arranger = mem_zalloc(1, sizeof *arranger);

    arranger->heal = heal;
    arranger->joiner = join_new(heal);
    arranger->defrag = defrag_new(heal);
    arranger->looked_ms = clock_ms();
    return arranger;
}

void arrange_free(struct arranger *arranger)
{
    join_free(arranger->joiner);
    defrag_free(arranger->defrag);
    free(arranger);
}

static bool is_cancelled(struct heal *heal)
{
    return heal->cancelled;
}

static bool users_are_busy(struct heal *heal)
{
    return clock_ms() < store_foreground_ms(heal->store) + IDLE_MS;
}

static bool is_cancelled_or_busy(struct heal *heal)
{
    return is_cancelled(heal) || users_are_busy(heal);
}

/* Why no copy should be made now, in words that can follow "because"; or NULL. */
static const char *find_obstacle(struct heal *heal)
{
    struct member_sets sets = members_sets(heal->members);
    struct space_limits limits = space_limits(heal->members);
    struct store_shape shape = members_shape(heal->members);
    struct segment next = {.length = limits.segment_bytes};

    if (sets.usable != sets.data || sets.needs_inventory || sets.suspect)
        return "some nodes are away or need repair";
    if (space_any_full(heal->members) || limits.room < ROOM_SEGMENTS * limits.segment_bytes ||
        limits.segment_bytes == 0 || place_widest(heal->members, &next) != shape.k)
        return "room is short";
    return NULL;
}

/* Returns the spinning members that may have stopped. Those that have moved bytes since the last
 * call are taken to have done so at `when_ms`. */
static uint64_t find_sleepers(struct arranger *arranger, uint64_t when_ms)
{
    struct members *members = arranger->heal->members;
    uint64_t asleep = 0;

    arranger->looked_ms = clock_ms();
    FOR_EACH_BIT (slot, members_sets(members).rotating) {
        struct node *node = member_get(members, slot).node;
        struct node_counts counts = node ? node_counts(node) : (struct node_counts){0};

        if (counts.read_bytes + counts.written_bytes != arranger->moved_bytes[slot])
            arranger->used_ms[slot] = when_ms;
        arranger->moved_bytes[slot] = counts.read_bytes + counts.written_bytes;
        if (arranger->looked_ms >= arranger->used_ms[slot] + AWAKE_MS)
            asleep |= BIT(slot);
    }
    return asleep;
}

static bool next_segment_would_wake(struct heal *heal, const struct copy_terms *terms)
{
    struct segment next = {.length = terms->segment_bytes};
    uint64_t absent;

    if (!terms->asleep)
        return false;
    return place_segment(heal->members, PLACE_ROOMY, 0, &next, &absent) != 0 ||
           (segment_slots(&next) & terms->asleep) != 0;
}

/* Delete the sources that a copy has emptied, and give `mover` up. */
static int end_copy(struct heal *heal, int err)
{
    if (err >= 0)
        err = collect_garbage(heal->store);
    engine_give_mover(heal);
    return err;
}

static int defragment_once(struct heal *heal, struct defragmenter *defrag,
                           const struct copy_terms *terms)
{
    engine_take_mover(heal);
    return end_copy(heal, defrag_some(defrag, terms));
}

static int join_once(struct heal *heal, struct joiner *joiner, const struct copy_terms *terms,
                     enum join_zeal zeal)
{
    engine_take_mover(heal);
    return end_copy(heal, join_some(joiner, terms, zeal));
}

/* Defragmenting comes first: it may empty the very segments that would be joined. */
static int work_while_idle(struct arranger *arranger, struct copy_terms *terms, uint64_t write_ms)
{
    struct heal *heal = arranger->heal;

    terms->should_stop = is_cancelled_or_busy;
    if (write_ms != arranger->taken_write_ms)
        defrag_take_written(arranger->defrag);
    arranger->taken_write_ms = write_ms;

    bool defragments = defrag_is_due(arranger->defrag);
    if (!defragments && !join_is_due(arranger->joiner, terms, JOIN_MOST))
        return 0;
    if (next_segment_would_wake(heal, terms))
        return 0;
    int err = defragments ? defragment_once(heal, arranger->defrag, terms)
                          : join_once(heal, arranger->joiner, terms, JOIN_MOST);
    return err < 0 ? err : 1;
}

static int join_backlog(struct arranger *arranger, struct copy_terms *terms)
{
    struct heal *heal = arranger->heal;
    uint64_t began_ms = clock_ms();

    terms->should_stop = is_cancelled;
    if (began_ms < arranger->rest_until_ms || !join_is_due(arranger->joiner, terms, JOIN_BACKLOG))
        return 0;
    if (next_segment_would_wake(heal, terms))
        return 0;
    unsigned share = node_set_thread_share(DISK_SHARE);
    int err = join_once(heal, arranger->joiner, terms, JOIN_BACKLOG);
    node_set_thread_share(share);
    arranger->rest_until_ms = clock_ms() + (clock_ms() - began_ms) * REST_PER_WORK;
    return err < 0 ? err : 1;
}

int arrange_background(struct arranger *arranger)
{
    struct heal *heal = arranger->heal;
    struct copy_terms terms = {.segment_bytes = space_limits(heal->members).segment_bytes,
                               .asleep = find_sleepers(arranger, arranger->looked_ms)};
    uint64_t write_ms = store_last_write_ms(heal->store);
    uint64_t remote = seek_remote_members(heal->members);

    if (write_ms == 0 || clock_ms() < arranger->retry_ms || heal->commands || heal->passes ||
        heal->resizing || remote == members_sets(heal->members).data || find_obstacle(heal))
        return 0;

    int did = join_search(arranger->joiner, terms.segment_bytes, UINT64_MAX);
    if (did >= 0 && !remote && !users_are_busy(heal))
        did = work_while_idle(arranger, &terms, write_ms);
    else if (did >= 0)
        did = clock_ms() < write_ms + IDLE_MS ? join_backlog(arranger, &terms) : 0;

    /* A long copy must not look like a long time without use. */
    if (did != 0)
        find_sleepers(arranger, clock_ms());
    if (did == -ECANCELED)
        return 0;
    if (did < 0)
        arranger->retry_ms = clock_ms() + FAILED_MS;
    return did;
}

struct command {
    struct heal *heal;
    const struct heal_progress *progress;
    struct copy_terms terms;
    uint64_t used_bytes;  /* About what a search goes through. */
    const char *obstacle; /* That has ended it early. */
    bool copied;
};

/* Between two steps. Returns 1 if there is an obstacle. */
static int check_in(struct command *command, const char *phase, uint64_t done)
{
    int err = engine_report(command->heal, command->progress, phase, done,
                            max_u64(done, command->used_bytes));
    if (err)
        return err;
    command->obstacle = find_obstacle(command->heal);
    return command->obstacle ? 1 : 0;
}

/* Take the result of a step, which is 1 if that has freed segments. */
static int note_step(struct command *command, int result)
{
    if (result > 0)
        command->copied = true;
    return result < 0 ? result : 0;
}

static int defragment_all(struct command *command)
{
    struct defragmenter *defrag = defrag_new(command->heal);
    int more = 1, err = 0;

    while (!err && (more > 0 || defrag_is_due(defrag))) {
        err = check_in(command, "defragmenting", defrag_searched_bytes(defrag));
        if (err)
            break;
        if (defrag_is_due(defrag)) {
            err = note_step(command, defragment_once(command->heal, defrag, &command->terms));
        } else {
            more = defrag_search(defrag, command->terms.segment_bytes);
            err = more < 0 ? more : 0;
        }
    }
    defrag_free(defrag);
    return err;
}

/* Defragmenting leaves dead bytes in the segments that also held other files. */
static int compact_all(struct command *command)
{
    for (;;) {
        int err = engine_report(command->heal, command->progress, "compacting", 0, 0);
        if (err)
            return err;
        int compacted = compact_sparse(command->heal);
        if (compacted <= 0)
            return compacted;
        command->copied = true;
    }
}

/* Only the segments that exist by now count, or a writer could keep it going for ever. */
static int join_generation(struct command *command, struct joiner *joiner)
{
    struct heal *heal = command->heal;

    store_lock(heal->store);
    uint64_t end = catalog_new_id(heal->catalog);
    store_unlock(heal->store);
    for (;;) {
        int more = join_search(joiner, command->terms.segment_bytes, end);
        if (more < 0)
            return more;
        bool due = join_is_due(joiner, &command->terms, JOIN_ALL);
        if (!due && !more)
            return 0;
        int err = check_in(command, "joining short segments", join_searched_bytes(joiner));
        if (!err && due)
            err = note_step(command, join_once(heal, joiner, &command->terms, JOIN_ALL));
        if (err)
            return err;
    }
}

static int join_all(struct command *command)
{
    struct joiner *joiner = join_new(command->heal);
    int err = 0;

    for (unsigned i = 0; i < JOIN_GENERATIONS && !err; i++)
        err = join_generation(command, joiner);
    join_free(joiner);
    return err;
}

int arrange_everything(struct heal *heal, const struct heal_progress *progress)
{
    struct space_limits limits = space_limits(heal->members);
    struct command command = {
        .heal = heal,
        .progress = progress,
        .terms = {.segment_bytes = limits.segment_bytes, .should_stop = is_cancelled},
        .used_bytes = sub_or_0(space_whole_capacity(heal->members), limits.room),
        .obstacle = find_obstacle(heal),
    };
    int err = 0;

    if (!command.obstacle) {
        store_lock(heal->store);
        err = store_seal(heal->store, true);
        store_unlock(heal->store);
        if (!err)
            err = defragment_all(&command);
        if (!err)
            err = compact_all(&command);
        if (!err)
            err = join_all(&command);
    }
    if (err == -ENOSPC)
        command.obstacle = "room is short";
    else if (err < 0)
        return err == -ECANCELED ? err : log_errno(err, "cannot copy segments into order");
    if (command.obstacle)
        log_info("short segments and scattered files stay as they are, because %s",
                 command.obstacle);
    return command.copied ? 1 : 0;
}
