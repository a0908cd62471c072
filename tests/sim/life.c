#include "tests/sim/life.h"

#include "fs/crypt/supply.h"
#include "fs/heal/upgrade.h"
#include "fs/members/table.h"
#include "tests/sim/harm.h"
#include "tests/sim/model.h"
#include "tests/sim/peek.h"
#include "tests/sim/refuse.h"
#include "tests/sim/volume_file.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct life life;

static struct store_options writing = {.mode = STORE_WRITE, .inline_work = true};
static enum activity activity = IN_NOTHING;
static uint64_t began, crash_at, strike_at, lengths[ACTIVITY_COUNT];
static uint64_t crash_syncs; /* The kinds of sync that may crash, or 0 for any call. */
static void (*scheduled)(void);
static bool (*strike_is_due)(void); /* May be NULL. */

static const struct setup {
    struct store_shape shape;
    unsigned nodes;
} setups[] = {
    {{"", 4, 2, 0}, 6},     {{"", 4, 2, 0}, 7},     {{"", 2, 1, 0}, 3},    {{"", 1, 1, 0}, 2},
    {{"", 2, 2, 0}, 4},     {{"rs", 3, 2, 0}, 5},   {{"rs", 3, 1, 0}, 6},  {{"", 6, 3, 0}, 9},
    {{"pb1", 4, 2, 0}, 6},  {{"clay", 4, 2, 0}, 6}, {{"lrc", 4, 3, 0}, 8}, {{"less", 6, 4, 0}, 10},
    {{"pb3", 5, 2, 0}, 10},
};

static void die_now(void)
{
    trace("crash in %s", activity_names[activity]);
    tally->crashes[activity]++;
    calls.dead = true;
    crash_at = 0;
    volume_file_copy(COPY_AT_CRASH);
}

static void before_call(enum sync_kind sync)
{
    void (*strike)(void) = scheduled;

    if (strike && calls.count >= strike_at && (!strike_is_due || strike_is_due())) {
        scheduled = NULL;
        strike();
    }
    if (crash_at && calls.count >= crash_at && (!crash_syncs || (crash_syncs & BIT(sync))))
        die_now();
}

void life_schedule(void (*strike)(void))
{
    scheduled = strike;
    life.disturbed |= strike != NULL;
    strike_at = calls.count + up_to(300);
    strike_is_due = NULL;
}

void life_schedule_when(bool (*is_due)(void), void (*strike)(void))
{
    scheduled = strike;
    strike_at = 0;
    strike_is_due = is_due;
}

void life_crash_within(uint64_t count)
{
    crash_at = calls.count + below(count);
    crash_syncs = 0;
}

void life_begin(enum activity next, bool crash)
{
    uint64_t typical_calls = next <= IN_SEAL ? 40 : 1000;

    activity = next;
    began = calls.count;
    if (next != IN_FILE_CALL)
        trace("%s", activity_names[next]);
    if (!crash)
        return;
    crash_at = calls.count + 1 + below(lengths[next] ? lengths[next] : up_to(typical_calls));
    crash_syncs = one_in(2) ? ~BIT(SYNC_NONE) : 0;
}

void life_aim_crash(enum sync_kind kind)
{
    crash_at = calls.count + up_to(lengths[activity]);
    crash_syncs = BIT(kind);
}

void life_call_off_crash(void)
{
    crash_at = 0;
}

bool life_calls_fail_at_random(void)
{
    for (const struct disk *disk = disks; disk < disks + SLOTS; disk++)
        if (disk->eio_odds || disk->fsync_odds || disk->noise_odds || disk->full ||
            disk->refused_sync)
            return true;
    return life.outage;
}

static bool calls_may_fail(void)
{
    for (const struct disk *disk = disks; disk < disks + SLOTS; disk++)
        if (disk->dead_but_cached || disk->read_only || disk->flaw_spell || disk->refuses_shards)
            return true;
    return life_calls_fail_at_random();
}

bool life_end(int err)
{
    bool may_be_full = life.tight || life.limited;

    if (err && !calls.dead && !calls_may_fail() && !(err == -ENOSPC && may_be_full))
        fail("%s failed for no good reason: %s", activity_names[activity], strerror(-err));
    if (!calls.dead && calls.count > began)
        lengths[activity] =
            (lengths[activity] + calls.count - began + 1) / (lengths[activity] ? 2 : 1);
    activity = IN_NOTHING;
    return !err && !calls.dead;
}

void life_add_disk(unsigned slot)
{
    uint64_t taken = 0;

    for (unsigned other = 0; other < SLOTS; other++)
        taken |= mounts[other] ? BIT(mounts[other] - disks) : 0;
    struct disk *disk = &disks[__builtin_ctzll(~taken)];

    disk_format(disk, life.disk_bytes + (one_in(3) ? below(life.disk_bytes) : 0));
    disk->may_refuse = life.may_be_limited;
    mounts[slot] = disk;
    trace("disk %td is at %s", disk - disks, life.locations[slot]);
}

static int fetch_passphrase(const char *volume, struct passphrase **out)
{
    *out = passphrase_new(volume, strlen(volume));
    return 0;
}

static void create(const char *scratch, struct setup setup)
{
    struct store_shape shape = setup.shape;
    unsigned nodes = setup.nodes;
    const char *locations[SLOTS];

    writing.assume_large = one_in(2);
    struct store_options options = writing;
    life.format = options.new_format = one_in(2) ? FORMAT_1 : FORMAT_NEWEST;
    if (life.format > FORMAT_1 && !shape.code[0] && pb_code_fits("pb-radix", shape.k, shape.r, 9))
        snprintf(shape.code, sizeof shape.code, "pb-radix");
    life.encrypted = options.encrypt = life.format > FORMAT_1 && one_in(2);
    supply_set(life.encrypted ? (struct supply){true, fetch_passphrase} : (struct supply){0});
    life.spinning = one_in(2);
    if (life.spinning && !life.tight && !life.may_be_limited)
        life.disk_bytes = 2 * TIGHT_BYTES;
    life.path = volume_file_init(scratch);
    disk_format(&system_disk, 1024 * MIB);
    for (unsigned slot = 0; slot < SLOTS; slot++) {
        char name[NAME_BYTES];

        snprintf(name, sizeof name, "disk%u", slot);
        inode_make(system_disk.root, name, true);
        snprintf(life.locations[slot], sizeof life.locations[slot], "/disk%u/node", slot);
        locations[slot] = life.locations[slot];
        if (slot < nodes)
            life_add_disk(slot);
    }
    calls.before = before_call;
    if (store_shape_settle(&shape, nodes) ||
        store_create(life.path, locations, nodes, &shape,
                     life.large ? 512 * KIB : 8 * KIB << below(3), &options))
        fail("cannot create the volume");
    trace("format %u, %s %u+%u on %u nodes%s%s%s%s", life.format, shape.code, shape.k, shape.r,
          nodes, life.encrypted ? ", encrypted" : "", life.tight ? ", tight" : "",
          life.spinning ? ", spinning" : "", writing.assume_large ? ", taken for large" : "");
    life.members = low_bits(nodes);
    life.parity = shape.r;
    model_acknowledge();
}

void life_create(const char *scratch)
{
    struct setup setup = setups[below(COUNT_OF(setups))];
    bool large = one_in(16);

    life.large = large;
    life.tight = !large && one_in(4);
    life.may_be_limited = !large && !life.tight && one_in(2);
    life.scale = large        ? 1200 * KIB
                 : life.tight ? 60 * KIB * (setup.nodes - setup.shape.r)
                              : 64 * KIB;
    life.disk_bytes = large ? 256 * MIB : life.tight ? MIB + below(MIB / 4) : 12 * MIB;
    create(scratch, setup);
}

void life_create_small(const char *scratch)
{
    static const struct setup small[] = {
        {{"", 1, 1, 0}, 2}, {{"", 2, 1, 0}, 3},   {{"", 2, 1, 0}, 4}, {{"", 1, 2, 0}, 3},
        {{"", 2, 2, 0}, 4}, {{"rs", 2, 2, 0}, 5}, {{"", 4, 2, 0}, 6},
    };

    life.may_be_limited = one_in(2);
    life.scale = 12 * KIB;
    life.disk_bytes = 12 * MIB;
    create(scratch, small[below(COUNT_OF(small))]);
}

unsigned life_slot_of(const char *location)
{
    return (unsigned)strtoul(location + strlen("/disk"), NULL, 10);
}

void life_note_members(void)
{
    const struct root *root = peek_root(life.store);

    life.members = 0;
    life.parity = root->shape.r;
    FOR_EACH_BIT (id, root_members(root))
        life.members |= BIT(life_slot_of(root->members[id].location));
    life.journal_members = 0;
    FOR_EACH_BIT (id, root_journal_members(root))
        life.journal_members |= BIT(life_slot_of(root->members[id].location));
    if (bit_count(life.members) != bit_count(root_members(root)))
        fail("two members have the same location");
}

unsigned life_data_nodes(void)
{
    return bit_count(life.members & ~life.journal_members);
}

uint64_t life_filled_slots(void)
{
    uint64_t slots = 0;

    for (unsigned slot = 0; slot < SLOTS; slot++)
        slots |= mounts[slot] ? BIT(slot) : 0;
    return slots;
}

uint64_t life_harmed_slots(void)
{
    uint64_t slots = 0;

    FOR_EACH_BIT (slot, life_filled_slots())
        slots |= mounts[slot]->harmed ? BIT(slot) : 0;
    return slots;
}

unsigned life_harmed_disks(void)
{
    return bit_count(life_harmed_slots());
}

void life_stop_faults(void)
{
    trace("the faults stop");
    for (struct disk *disk = disks; disk < disks + SLOTS; disk++)
        harm_stop(disk);
    scheduled = NULL;
    host_trouble.odds = 0;
    life.outage = life.limited = false;
}

void life_end_outage(void)
{
    life_stop_faults();
    life.outage = true; /* Until it has looked at the nodes again. */
    seams_pass_time(3600 * 1000);
    (void)heal_step(life.heal);
    life.outage = calls.dead;
}

uint64_t life_slots_with_damage_met(void)
{
    uint64_t slots = 0;

    FOR_EACH_BIT (slot, life_filled_slots())
        if (mounts[slot]->damage == DAMAGE_MET)
            slots |= BIT(slot);
    return slots;
}

void life_note_damage_recorded(uint64_t slots)
{
    /* The root that tells of it may not have been written. */
    if (calls.dead || life.tight || life.limited || life_calls_fail_at_random())
        return;
    FOR_EACH_BIT (slot, slots & life_slots_with_damage_met())
        mounts[slot]->damage = DAMAGE_RECORDED;
}

/* What was only in the daemon's memory is gone with it. */
static void forget_damage_met(void)
{
    FOR_EACH_BIT (slot, life_slots_with_damage_met())
        mounts[slot]->damage = DAMAGE_HIDDEN;
    FOR_EACH_BIT (slot, life_filled_slots())
        mounts[slot]->checksum_errors = 0;
}

void life_abandon(void)
{
    files_abandon(life.files);
    heal_close(life.heal);
    if (life.store)
        store_abandon(life.store);
    life.files = NULL;
    life.heal = NULL;
    life.store = NULL;
    forget_damage_met();
    if (calls.open_files)
        fail("%u files are still open", calls.open_files);
}

void life_crash(bool power_cut)
{
    if (!calls.dead)
        die_now();
    life_abandon();
    volume_file_put_back(COPY_AT_CRASH);
    trace(power_cut ? "it was a power cut" : "it was a kill");
    tally->power_cuts += power_cut;
    for (unsigned slot = 0; slot < SLOTS && power_cut; slot++)
        if (mounts[slot])
            disk_cut_power(mounts[slot]);
    calls.dead = false;
}

/* True if it crashed. */
static bool settle_crash(void)
{
    bool crashed = calls.dead;

    crash_at = 0;
    if (crashed)
        life_crash(!one_in(3));
    return crashed;
}

void life_close(bool crash)
{
    uint64_t damage_met = life_slots_with_damage_met();

    life_note_members();
    life_begin(IN_CLOSE, crash);
    int reaped = files_close(life.files);

    heal_close(life.heal);
    bool writable = store_writable(life.store);
    int err = store_close(life.store);

    life.files = NULL;
    life.heal = NULL;
    life.store = NULL;
    if (life_end(err ? err : reaped) && writable) {
        model_acknowledge();
        life_note_damage_recorded(damage_met);
    }
    settle_crash();
    life_abandon();
}

/* Members, and disks that may have become members just before a crash. */
static unsigned count_lost(void)
{
    unsigned lost = 0;

    for (unsigned slot = 0; slot < SLOTS; slot++)
        lost += mounts[slot] && (mounts[slot]->harmed || !inode_find(mounts[slot]->root, "node") ||
                                 !inode_find(inode_find(mounts[slot]->root, "node"), "label"));
    return lost;
}

/* It asks for --force unless it finds most of the data nodes, and all but r. */
static bool may_need_force(void)
{
    return count_lost() > life.parity || 2 * count_lost() >= life_data_nodes();
}

static bool recover(bool force, bool crash)
{
    const char *locations[SLOTS];
    unsigned count = 0;

    for (unsigned slot = 0; slot < SLOTS; slot++)
        if (mounts[slot])
            locations[count++] = life.locations[slot];
    life_begin(IN_RECOVER, crash);
    int err = store_recover(life.path, locations, count, force, &writing);

    /* Stale nodes make no quorum. A divergence is refused in the same way, but with force too. */
    if (!force && !calls.dead && (err == -ESTALE || (err == -ENODEV && may_need_force())))
        err = store_recover(life.path, locations, count, true, &writing);
    bool worked = life_end(err);

    life.file_damaged &= !worked;
    return !settle_crash() && worked;
}

bool life_fsck(bool deep, bool crash)
{
    struct heal_fsck_options options = {.fix = true, .deep = deep, .store = writing};
    struct heal_findings findings;

    options.store.salvage = true;
    life_begin(IN_FSCK, crash);
    int err = heal_fsck(life.path, &options, NULL, &findings);
    size_t lost = findings.lost_files.count;

    heal_paths_free(&findings.lost_files);
    /* An old volume file, or the list of nodes beside a damaged one, may name none of today's. */
    if (err == -ENODEV && (life.file_damaged || life.disturbed) && !calls.dead) {
        crash_at = 0;
        return recover(true, crash);
    }
    bool worked = life_end(err);

    if (worked && lost)
        fail("fsck says that %zu files are lost", lost);
    life.file_damaged &= !worked;
    return !settle_crash() && worked;
}

bool life_upgrade(bool crash)
{
    enum upgrade_outcome outcome;

    life_begin(IN_UPGRADE, crash);
    int err = heal_upgrade(life.path, &writing, &outcome);

    trace("upgrade ends: %s", strerror(-err));
    if (life_end(life.disturbed || life.tight ? 0 : err) && !err)
        life.format = FORMAT_NEWEST;
    return settle_crash();
}

/* An upgrade that was cut short may last or not, until an epoch has been started on its root. */
static void check_format(void)
{
    unsigned format = peek_root(life.store)->format;
    unsigned of_rows = meta_format(store_lock(life.store));

    store_unlock(life.store);
    if (format < life.format)
        fail("the volume has gone back to format %u", format);
    if (of_rows != format)
        fail("the volume has format %u, and its volume file format %u", format, of_rows);
    if (store_writable(life.store))
        life.format = format;
}

bool life_enlarge_tight_disks(uint64_t free_bytes)
{
    bool any = false;

    FOR_EACH_BIT (slot, life.tight ? life.members : 0) {
        struct disk *disk = mounts[slot];

        if (disk && disk->size < disk->used + free_bytes) {
            trace("room is made on %s", life.locations[slot]);
            disk->size += 512 * KIB;
            any = true;
        }
    }
    return any;
}

/* With the other nodes faulty or lost, the journal may need a disk that is full. The volume then
 * asks the operator for room. */
static bool make_room(void)
{
    return life.tight && (peek_any_faulty(life.store) || count_lost()) &&
           life_enlarge_tight_disks(16 * KIB);
}

static bool open_once(bool crash)
{
    struct heal_options options = {.spare_after_s = one_in(2) ? 20 : 0};

    life.spare_after_s = options.spare_after_s;
    forget_damage_met(); /* By fsck or recover. */
    life_begin(IN_OPEN, crash);
    struct store_options mounting = writing;
    uint64_t harms = life.harms;

    mounting.undo_receive = true;
    int err = store_open(life.path, &mounting, &life.store);

    /* An old volume file may name none of today's nodes. */
    if (err == -ENODEV && life.disturbed && !calls.dead) {
        crash_at = 0;
        recover(true, crash);
        return false;
    }
    if (!err)
        err = files_open(life.store, &life.files);
    if (!err)
        err = heal_open(life.store, &options, &life.heal);

    /* The last record may be on one node only. If that goes between the replay and the copying of
     * the record, this opening cannot build on it, and the next one does without. */
    bool lost_last_record = err == -EIO && life.harms != harms;
    bool worked = life_end(lost_last_record ? 0 : err) && !lost_last_record;

    if (settle_crash() || !worked) {
        life_abandon();
        return false;
    }
    life_note_members();
    check_format();
    bool writable = store_writable(life.store);

    err = model_verify(life.files, true, writable);
    if (err)
        fail("the tree cannot be read: %s", strerror(-err));
    if (writable)
        return true;
    if (count_lost() <= life.parity && !calls_may_fail() && !make_room())
        fail("it opened read-only, with only %u nodes lost", count_lost());
    life_close(false);
    if (!calls_may_fail())
        life_fsck(false, crash);
    return false;
}

void life_open(bool rough)
{
    settle_crash();
    for (unsigned tries = 0; !life.store; tries++) {
        bool crash = rough && tries < 4 && one_in(4);

        if (tries == 6 || life.outage)
            life_stop_faults();
        if (tries == 10)
            fail("the volume does not open");
        if (!volume_file_exists())
            recover(false, crash);
        else if (life.file_damaged)
            life_fsck(false, crash);
        else
            open_once(crash);
    }
}

void life_expect_clean(const char *when)
{
    struct heal_fsck_options options = {.deep = true, .store = writing};
    struct heal_findings findings;
    uint64_t writes = calls.writes;

    trace("fsck -n");
    volume_file_copy(COPY_AT_CRASH);
    int err = heal_fsck(life.path, &options, NULL, &findings);

    if (err || findings.errors_found || findings.lost_files.count)
        fail("fsck finds %" PRIu64 " faults %s (%s)", findings.errors_found, when, strerror(-err));
    if (calls.writes != writes || !volume_file_is(COPY_AT_CRASH))
        fail("fsck -n wrote something");
}

void life_open_at_rest(void)
{
    struct store_options options = writing;

    options.mode = STORE_READ;
    trace("status of the closed volume");
    if (store_open(life.path, &options, &life.store) ||
        heal_open(life.store, &(struct heal_options){0}, &life.heal))
        fail("there is no status of the closed volume");
}
