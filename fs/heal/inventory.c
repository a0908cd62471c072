/* Choosing what to list. Which shards are missing is not stored, so there is an inventory whenever
 * a member comes up, and for repair, scrub and status.
 *
 * A small volume's members are listed whole. A large one's go a directory at a time, which bounds
 * the memory, and only where the member's digest of a directory is not the rows'. */
#include "fs/heal/inventory.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/listing.h"
#include "fs/heal/private.h"
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/table.h"
#include "fs/members/trust.h"
#include "fs/node/node.h"
#include "fs/store/census.h"
#include "fs/store/store.h"

#include <errno.h>
#include <stdlib.h>

#define BUSY_WAIT_MS 1500     /* How long status waits for another thread's inventory. */
#define CHEAP_INVENTORY_MS 50 /* For each member. Status repeats one that costs no more. */

enum depth {
    DEPTH_CHANGES,
    DEPTH_FULL,
};

struct inventory {
    struct heal *heal;
    enum depth depth;
    uint64_t slots;
    struct member_ref refs[STORE_MAX_NODES];
    struct listing *listings[STORE_MAX_NODES];
    uint64_t wanted[SHARD_DIRECTORIES]; /* For each directory, the members on which it is to be
                                           listed. */
    struct strays strays;
    struct inventory_counts counts;
};

/* NULL for a member that is down, or is a bucket. */
static struct node_io *start_summary(struct member_ref ref)
{
    return ref.node && !node_traits(ref.node).remote ? node_summarize(ref.node) : NULL;
}

/* Whether a read has missed a shard in a directory that the summary calls complete. A tool that
 * mends a filesystem drops names with no trace in the directories' times. */
static bool summary_is_disproved(struct heal *heal, unsigned slot,
                                 const struct node_summary *summary)
{
    bool missed[SHARD_DIRECTORIES];

    store_assert_locked(heal->store);
    damage_take_missed(heal->members, slot, missed);
    for (unsigned i = 0; i < SHARD_DIRECTORIES; i++)
        if (missed[i] && summary->contents[i] == NODE_CONTENTS_KNOWN &&
            summary->digest[i] == census_digest(heal->census, slot, i))
            return true;
    return false;
}

/* Without a summary, nothing is known of any directory. */
static void choose_directories(struct inventory *inventory, unsigned slot,
                               const struct node_summary *summary)
{
    struct heal *heal = inventory->heal;
    bool damaged[SHARD_DIRECTORIES] = {0};

    /* Those shards may be back, or readable again. */
    damage_find_directories(heal->members, slot, damaged);
    store_lock_to_read(heal->store);
    bool believed =
        summary && !summary_is_disproved(heal, slot, summary) && inventory->depth == DEPTH_CHANGES;
    for (unsigned i = 0; i < SHARD_DIRECTORIES; i++) {
        enum node_contents contents = summary ? summary->contents[i] : NODE_CONTENTS_UNKNOWN;
        bool known =
            contents == NODE_CONTENTS_NONE || (contents == NODE_CONTENTS_KNOWN && believed);

        if (!known || damaged[i] || summary->digest[i] != census_digest(heal->census, slot, i))
            inventory->wanted[i] |= BIT(slot);
    }
    store_unlock(heal->store);
    if (summary)
        inventory->counts.unknown += summary->other_names;
}

static int list_directories(struct inventory *inventory)
{
    struct heal *heal = inventory->heal;
    struct node_io *ios[STORE_MAX_NODES];
    int err = 0;

    FOR_EACH_BIT (slot, inventory->slots)
        ios[slot] = start_summary(inventory->refs[slot]);
    FOR_EACH_BIT (slot, inventory->slots) {
        bool failed =
            member_wait(heal->members, inventory->refs[slot], ios[slot], MEMBER_READ) != 0;

        choose_directories(inventory, slot, failed ? NULL : node_io_summary(ios[slot]));
        node_io_free(ios[slot]);
    }
    for (unsigned i = 0; i < SHARD_DIRECTORIES && !err; i++) {
        if (inventory->wanted[i] && heal->cancelled)
            return -ECANCELED;
        err = listing_compare(heal, inventory->listings, inventory->wanted[i], i);
    }
    return err;
}

/* For those in `first`, it is the first inventory since they came up. */
static int list_members(struct inventory *inventory, uint64_t first)
{
    struct heal *heal = inventory->heal;
    int err;

    FOR_EACH_BIT (slot, inventory->slots) {
        inventory->refs[slot] = member_get(heal->members, slot);
        inventory->listings[slot] = listing_new(heal, inventory->refs[slot], first & BIT(slot),
                                                &inventory->strays, &inventory->counts);
    }
    if (census_is_large(heal->census))
        err = list_directories(inventory);
    else
        err = listing_compare(heal, inventory->listings, inventory->slots, LISTING_ALL_DIRECTORIES);
    FOR_EACH_BIT (slot, inventory->slots) {
        if (!err)
            err = listing_finish(inventory->listings[slot]);
        listing_free(inventory->listings[slot]);
    }
    return err;
}

/* Take the inventory, and give up `inventory_lock`. `out` may be NULL. */
static int take_and_unlock(struct heal *heal, uint64_t slots, enum depth depth,
                           struct inventory_counts *out)
{
    struct inventory inventory = {.heal = heal, .depth = depth};
    uint64_t began = clock_ms(), first;
    int err = 0;

    assert_held(&heal->inventory_lock);
    inventory.slots = members_begin_inventory(heal->members, slots, &first);
    if (inventory.slots) {
        heal->inventory_began_ms = began;
        err = list_members(&inventory, first);
    }
    if (slots && node_error_is_shortage(err))
        log_errno(err, "cannot list the nodes");
    members_end_inventory(heal->members, err ? first : 0);
    if (!err)
        err = strays_discard(heal, &inventory.strays, &inventory.counts);
    if (inventory.slots)
        heal->inventory_cost_ms = (clock_ms() - began) / bit_count(inventory.slots);
    mutex_unlock(&heal->inventory_lock);

    free(inventory.strays.at);
    if (out)
        *out = inventory.counts;
    return err;
}

int inventory_take(struct heal *heal, uint64_t slots)
{
    mutex_lock(&heal->inventory_lock);
    return take_and_unlock(heal, slots, DEPTH_CHANGES, NULL);
}

int inventory_take_in_full(struct heal *heal, struct inventory_counts *out)
{
    mutex_lock(&heal->inventory_lock);
    return take_and_unlock(heal, UINT64_MAX, DEPTH_FULL, out);
}

static uint64_t local_members(struct heal *heal)
{
    uint64_t local = 0;

    FOR_EACH_BIT (slot, members_sets(heal->members).up) {
        const struct node *node = member_get(heal->members, slot).node;
        if (node && !node_traits(node).remote)
            local |= BIT(slot);
    }
    return local;
}

/* A member needs an inventory if somebody else has changed one of its directories. */
static void notice_tampering(struct heal *heal)
{
    uint64_t slots = local_members(heal) & ~members_sets(heal->members).needs_inventory,
             tampered = 0;
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];

    FOR_EACH_BIT (slot, slots) {
        refs[slot] = member_get(heal->members, slot);
        ios[slot] = start_summary(refs[slot]);
    }
    FOR_EACH_BIT (slot, slots) {
        bool answered = member_wait(heal->members, refs[slot], ios[slot], MEMBER_READ) == 0;

        for (unsigned i = 0; i < SHARD_DIRECTORIES && answered; i++)
            if (node_io_summary(ios[slot])->contents[i] == NODE_CONTENTS_TAMPERED)
                tampered |= BIT(slot);
        node_io_free(ios[slot]);
    }
    members_need_inventory(heal->members, tampered);
}

/* Right after a mount, the first inventory is usually about to end. */
static void await_recent_inventory(struct heal *heal)
{
    while (members_sets(heal->members).needs_inventory && !heal->cancelled &&
           clock_ms() < heal->inventory_began_ms + BUSY_WAIT_MS)
        clock_sleep_ms(1);
}

int inventory_take_briefly(struct heal *heal)
{
    uint64_t until = clock_ms() + BUSY_WAIT_MS;

    /* The owner may have mended a directory, and be asking for that reason. */
    uint64_t again = damage_outline(heal->members).unlistable;
    if (!census_is_large(heal->census)) {
        again = heal->inventory_cost_ms <= CHEAP_INVENTORY_MS ? local_members(heal) : 0;
    } else if (heal->options.background) {
        await_recent_inventory(heal);
        notice_tampering(heal);
        heal->list_again |= again;
        return 0;
    } else {
        notice_tampering(heal);
    }

    while (!mutex_try_lock(&heal->inventory_lock)) {
        if (clock_ms() >= until)
            return 0;
        clock_sleep_ms(1);
    }
    return take_and_unlock(heal, again, DEPTH_CHANGES, NULL);
}
