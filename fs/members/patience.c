/* A read or a write that has failed asks here whether to try again. It should if the cause can pass
 * by itself: a member that is silent, or a shortage of descriptors or memory. */
#include "fs/members/patience.h"

#include "fs/base/clock.h"
#include "fs/base/interrupt.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/members/private.h"
#include "fs/members/table.h"
#include "fs/members/watch.h"

#include <errno.h>

#define POLL_MS 50
#define RETRY_MS 2000       /* Even if no member seems to have changed. */
#define SHORTAGE_MS 30000   /* How long a shortage of descriptors or memory is given to pass. */
#define BOUNDED_DEADLINES 5 /* For those who cannot wait for ever, such as an unmount. */
#define LOG_AGAIN_MS 60000

struct patience patience_begin(struct members *members)
{
    return (struct patience){
        .began_ms = clock_ms(), .attaches = members->attaches, .shortages = members->shortages};
}

static uint64_t bounded_wait_ms(const struct members *members)
{
    return (uint64_t)BOUNDED_DEADLINES * members->options.node.deadline_ms;
}

/* One step of a wait. With no daemon, or one that is closing, nobody else looks for the members. */
static void pause_for_members(struct members *members)
{
    uint64_t now = clock_ms(), waited_ms = atomic_exchange(&members->waited_ms, now);

    if (!waited_ms || now > waited_ms + LOG_AGAIN_MS)
        log_warn("waiting for %u nodes that do not answer, since there is no way around them",
                 bit_count(members_sets(members).silent));
    clock_sleep_ms(POLL_MS);
    if (!members->watched && mutex_lock_within(&members->admin, POLL_MS)) {
        (void)watch_probe(members, PROBE_DUE); /* One that is refused stays down, and says why. */
        mutex_unlock(&members->admin);
    }
}

static int wait_for_a_change(struct members *members, uint64_t silent)
{
    uint64_t until = clock_ms() + RETRY_MS;

    while (members_sets(members).silent == silent && clock_ms() < until) {
        if (interrupt_requested())
            return -EINTR;
        pause_for_members(members);
    }
    return 0;
}

/* Callers that fail within SHORTAGE_MS of each other share one wait. */
static bool shortage_may_pass(struct members *members)
{
    uint64_t now = clock_ms();

    mutex_lock(&members->state);
    if (!members->shortage_met_ms || now > members->shortage_met_ms + SHORTAGE_MS)
        members->shortage_began_ms = now;
    members->shortage_met_ms = now;
    bool may_pass = now < members->shortage_began_ms + SHORTAGE_MS;
    mutex_unlock(&members->state);
    return may_pass;
}

int patience_wait(struct members *members, struct patience *patience, uint64_t slots, int err)
{
    uint64_t elapsed_ms = clock_ms() - patience->began_ms, shortages = members->shortages;

    mutex_lock(&members->state);
    struct member_sets sets = members_sets_locked(members);
    uint64_t came_back = sets.up & ~members_steady_locked(members, patience->attaches);
    mutex_unlock(&members->state);

    bool met_shortage = shortages != patience->shortages && shortage_may_pass(members);
    patience->attaches = sets.attaches;
    patience->shortages = shortages;

    /* A member that came up during the try may have been down when the try needed it. */
    if (!(slots & (sets.silent | came_back)) && !met_shortage)
        return err;
    if (members->closing && elapsed_ms >= bounded_wait_ms(members))
        return err;
    if (interrupt_requested())
        return -EINTR;
    if (slots & came_back)
        return 0;
    if (slots & sets.silent)
        return wait_for_a_change(members, sets.silent);
    clock_sleep_ms(POLL_MS);
    return 0;
}

void patience_await_members(struct members *members)
{
    uint64_t until = clock_ms() + bounded_wait_ms(members);

    while (!members->stopping && clock_ms() < until) {
        struct member_sets sets = members_sets(members);

        mutex_lock(&members->state);
        bool too_many = bit_count(sets.away) > members->root.shape.r;
        mutex_unlock(&members->state);
        if (!too_many || !sets.silent)
            return;
        pause_for_members(members);
    }
}
