/* Verifying the members that have failed, in the background or for a command.
 *
 * A disk that has failed one read may fail thousands that nobody has tried. So its shards count for
 * nothing until a round has read all of them. If it fails again during the round, the part that was
 * read earlier may have gone bad since, and it takes another. */
#include "fs/heal/verify.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/heal/heal.h"
#include "fs/heal/pass.h"
#include "fs/heal/private.h"
#include "fs/members/table.h"
#include "fs/members/trust.h"
#include "fs/store/checkpoint.h"

#include <errno.h>
#include <inttypes.h>

#define SEGMENTS_AT_ONCE 512 /* Then repair gets a turn. */

/* After a few rounds the background pauses before the next, twice as long each time, until no round
 * has ended for ROUNDS_FORGOTTEN_MS. */
#define ROUNDS_WITHOUT_PAUSE 3
#define FIRST_PAUSE_MS UINT64_C(5000)
#define PAUSE_DOUBLINGS_MAX 10
#define ROUNDS_FORGOTTEN_MS (UINT64_C(3) * 3600 * 1000)

/* The members that need a round, and can be read. */
static uint64_t due_members(struct heal *heal)
{
    struct member_sets sets = members_sets(heal->members);

    return sets.unverified & sets.up;
}

static void begin_round(struct heal *heal)
{
    struct verification *round = &heal->verification;

    assert_held(&round->lock);
    if (clock_ms() > round->ended_ms + ROUNDS_FORGOTTEN_MS)
        round->recent_rounds = 0;
    round->members = due_members(heal);
    round->after = 0;
    round->unread = 0;
    members_note_failures(heal->members, round->failures);
    checkpoint_verify_journal(heal->checkpointer);
}

/* Go on with the round that is under way, or begin one. `pass` has the caller's limits. The members
 * are credited only when the last segment has been read. */
static int continue_round(struct heal *heal, struct pass *pass)
{
    struct verification *round = &heal->verification;

    assert_held(&round->lock);
    round->members &= due_members(heal);
    if (!round->members)
        begin_round(heal);
    if (!round->members)
        return 0;

    pass->verify = round->members;
    pass->after = round->after;
    pass->phase = "verifying";
    int err = pass_run(heal, pass);
    round->after = pass->after;
    round->unread |= pass->unread;
    if (err || pass->reached_limit)
        return err;

    members_credit_verified(heal->members, round->members & ~round->unread, round->failures);
    round->members = 0;
    round->recent_rounds++;
    round->ended_ms = clock_ms();
    return 0;
}

/* A disk that fails now and then would otherwise be read from end to end without a rest. */
static bool is_pausing(const struct verification *round)
{
    assert_held(&round->lock);
    if (round->members || round->recent_rounds < ROUNDS_WITHOUT_PAUSE)
        return false;
    uint64_t doublings = min_u64(round->recent_rounds - ROUNDS_WITHOUT_PAUSE, PAUSE_DOUBLINGS_MAX);
    return clock_ms() < round->ended_ms + (FIRST_PAUSE_MS << doublings);
}

int verify_some(struct heal *heal)
{
    struct verification *round = &heal->verification;
    int result = 0;

    /* A scrub reads the same shards anyway. */
    if (!due_members(heal) || heal->scrubbing || !mutex_lock_within(&round->lock, 0))
        return 0;
    if (!is_pausing(round)) {
        result = continue_round(heal, &(struct pass){.limit = SEGMENTS_AT_ONCE});
        if (result == 0)
            result = 1;
    }
    mutex_unlock(&round->lock);
    return result;
}

int verify_all(struct heal *heal, const struct heal_progress *progress)
{
    mutex_lock(&heal->verification.lock);
    int err = due_members(heal) ? continue_round(heal, &(struct pass){.progress = progress}) : 0;
    mutex_unlock(&heal->verification.lock);
    return err;
}

/* A progress callback that stops the pass at a deadline. */
static bool is_in_time(void *until_ms, const char *phase, uint64_t done, uint64_t total)
{
    (void)phase, (void)done, (void)total;
    return clock_ms() < *(const uint64_t *)until_ms;
}

int verify_briefly(struct heal *heal, uint64_t ms)
{
    uint64_t until_ms = clock_ms() + ms;
    const struct heal_progress progress = {is_in_time, &until_ms};
    int err = 0;

    if (!mutex_lock_within(&heal->verification.lock, ms))
        return 0;
    for (unsigned i = 0; i < ROUNDS_WITHOUT_PAUSE && !err && due_members(heal); i++)
        err = continue_round(
            heal,
            &(struct pass){.limit = SEGMENTS_AT_ONCE, .only_read = true, .progress = &progress});
    mutex_unlock(&heal->verification.lock);

    /* Running out of time is no failure. The round stays where it is, for the next caller. */
    return err == -ECANCELED && !heal->cancelled ? 0 : err;
}
