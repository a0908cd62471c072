#include "tests/sim/plot_journal.h"

#include "tests/sim/claims.h"
#include "tests/sim/harm.h"
#include "tests/sim/life.h"
#include "tests/sim/model.h"
#include "tests/sim/peek.h"
#include "tests/sim/volume_file.h"
#include "tests/sim/work.h"

#include <string.h>

#define SETTLE_MS 12000 /* For a loss to be noticed, and the journal to be copied. */

static const struct store_options writing = {.mode = STORE_WRITE, .inline_work = true};

static uint64_t data_slots(void)
{
    return life.members & ~life.journal_members;
}

static uint64_t some_of(uint64_t slots, uint64_t count)
{
    uint64_t picked = 0;

    while (bit_count(picked) < count && (slots & ~picked))
        picked |= BIT(any_of(slots & ~picked));
    return picked;
}

/* With r + 1 journal nodes, a small change and its commit leave the data nodes alone. */
static void expect_quiet_data_nodes(void)
{
    uint64_t written_at[SLOTS];

    if (bit_count(life.journal_members) <= life.parity)
        return;
    FOR_EACH_BIT (slot, data_slots())
        written_at[slot] = mounts[slot]->written_at;
    life_begin(IN_FILE_CALL, false);
    life_end(model_change(life.files, 100));
    work_commit(false, false);
    FOR_EACH_BIT (slot, data_slots())
        if (!calls.dead && mounts[slot]->written_at != written_at[slot])
            fail("a small change was written to data node %s", life.locations[slot]);
}

void plot_add_journal_nodes(bool crash)
{
    const char *locations[SLOTS];
    bool undisturbed = !life.disturbed && !life.tight;
    unsigned count = 0;

    life_note_members();
    uint64_t wanted = one_in(2) ? life.parity + 1 : 1 + below(life.parity + 1);

    if (life.journal_members || peek_root(life.store)->format < FORMAT_2 ||
        bit_count(life_filled_slots()) + wanted > SLOTS - 2)
        return;
    FOR_EACH_BIT (slot, some_of(low_bits(SLOTS) & ~life_filled_slots(), wanted)) {
        life_add_disk(slot);
        locations[count++] = life.locations[slot];
    }
    life_begin(IN_NODE_ADD, crash);
    int err = heal_node_add_journal(life.heal, locations, count);

    trace("adding %u journal nodes ends: %s", count, strerror(-err));
    bool worked = life_end(undisturbed ? err : 0);

    life.disturbed = true;
    if (calls.dead)
        return;
    life_note_members();
    if (undisturbed && worked && !crash)
        expect_quiet_data_nodes();
}

static int recover_unforced(void)
{
    const char *locations[SLOTS];
    unsigned count = 0;

    volume_file_delete(true);
    FOR_EACH_BIT (slot, life.members)
        locations[count++] = life.locations[slot];
    life_begin(IN_RECOVER, false);
    int err = store_recover(life.path, locations, count, false, &writing);

    life_end(0);
    return err;
}

/* The tolerance that status has shown must hold with no help from fsck or --force. */
static void lose_all_else_that_may_go(uint64_t lost)
{
    uint64_t victims = some_of(life.members & ~lost, life.tolerance);
    bool keeps_majority = 2 * bit_count(victims & data_slots()) < bit_count(data_slots());
    struct store *store;

    life_crash(true);
    FOR_EACH_BIT (slot, victims)
        harm_disk(mounts[slot], FAULT_BLANK);
    life.tolerance = 0;
    if (!volume_file_exists() && !keeps_majority)
        return;
    if (keeps_majority && (!volume_file_exists() || one_in(2)) && recover_unforced())
        fail("recover counts on journal nodes whose copies had been restored");
    if (store_open(life.path, &writing, &store))
        fail("the volume does not open within its tolerance");
    if (!store_writable(store))
        fail("it opened read-only for journal nodes whose copies had been restored");
    store_abandon(store);
}

/* The journal nodes come back while only r data nodes take the root that says so. A recovery
 * without all of those sees the root from before, and must not void a record for it. */
static void come_back_unconfirmed(void)
{
    uint64_t takers = some_of(data_slots(), life.parity);

    life_stop_faults();
    life.outage = true;
    FOR_EACH_BIT (slot, data_slots() & ~takers) {
        mounts[slot]->refused_sync = SYNC_ROOT;
        mounts[slot]->uncounted |= BIT(FAULT_REFUSED_SYNC);
    }
    work_idle(SETTLE_MS);
    life_begin(IN_FILE_CALL, false);
    life_end(model_change(life.files, 100));
    work_commit(false, false);

    /* A faulty node that has been emptied makes way for the next, so all that refuse the root may
     * be set aside in turn. The takers then confirm it alone, and the volume cannot do without all
     * of them, with journal nodes or without. */
    bool only_takers_work = peek_working_data_nodes(life.store) <= bit_count(takers);

    life_crash(true);
    life_stop_faults();
    life.tolerance = 0;
    if (only_takers_work)
        return;
    FOR_EACH_BIT (slot, takers | life.journal_members)
        harm_disk(mounts[slot], FAULT_UNPLUG);
    trace("recover without them ends: %s", strerror(-recover_unforced()));
    life_stop_faults();
}

void plot_lose_journal_nodes(void)
{
    /* With fewer, all data nodes that refuse the root become faulty, and are then not waited for.
     */
    bool come_back = bit_count(data_slots()) > 2 * life.parity && one_in(2);
    uint64_t lost = life.journal_members;

    if (life.tight)
        return;
    if (!come_back)
        lost = some_of(lost, 1 + below(bit_count(lost)));
    trace("fault: %u journal nodes are lost", bit_count(lost));
    life_schedule(NULL);
    life.disturbed = true;
    FOR_EACH_BIT (slot, lost)
        harm_disk(mounts[slot], FAULT_UNPLUG);
    work_idle(SETTLE_MS);
    work_commit(false, false);

    unsigned tolerance = claims_check_tolerance().tolerance;

    if (tolerance < life.tolerance)
        fail("lost journal nodes keep the tolerance at %u, not %u", tolerance, life.tolerance);
    if (come_back)
        come_back_unconfirmed();
    else
        lose_all_else_that_may_go(lost);
    life_open(false);
}
