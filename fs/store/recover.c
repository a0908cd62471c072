/* Recovery: making the volume file from nodes that the owner names. They may have been moved, be
 * copies, or be stale, so most of the work is to decide which members they are, and what becomes of
 * the others. The result is a root, from which the volume is opened as usual.
 *
 * 1. A recovery writes only to the nodes that it was given. The locations of the others are looked
 *    at, to tell what they are: see left_out.h.
 * 2. What it decides about those is in the root before the volume file or any node is written, so
 *    no crash leaves a volume that would take them. */
#include "fs/store/recover.h"

#include "fs/base/log.h"
#include "fs/base/rng.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/enlist.h"
#include "fs/members/history.h"
#include "fs/members/identify.h"
#include "fs/members/left_out.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/store/assemble.h"
#include "fs/store/open.h"
#include "fs/store/private.h"
#include "fs/store/sidecar.h"
#include "fs/store/store.h"
#include "fs/store/unlock.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* The members, by what was given for them. */
struct roster {
    uint64_t given;    /* Its location is among the operands, whatever that holds. */
    uint64_t found;    /* An operand has its label. */
    uint64_t stale;    /* Found, but it has missed the last epoch. */
    uint64_t moved;    /* Found at a new path. */
    uint64_t copied;   /* Moved, and still at its former path too. */
    uint64_t present;  /* Not given, but at its location, with a root of this volume. */
    uint64_t newer;    /* Present, and further along the same history. */
    uint64_t diverged; /* Present, and on another history. */
};

/* Any root will do where they have diverged: opening the volume refuses that by name. */
static int find_newest_root(struct store *store, const struct candidate *given, unsigned count,
                            struct root *newest)
{
    const struct candidate *first = NULL;

    for (const struct candidate *candidate = given; candidate < given + count; candidate++) {
        struct root root = {0};
        if (candidate->found.kind == FOUND_NEWER)
            return log_fail(-EPROTONOSUPPORT, "node %s: %s", candidate->location,
                            candidate->found.why);
        if (candidate->found.kind != FOUND_LABEL)
            continue;
        if (!first)
            first = candidate;
        if (candidate->found.label.volume != first->found.label.volume)
            return log_fail(-EINVAL, "%s and %s are nodes of different volumes: give only one's",
                            first->location, candidate->location);
        int err = left_out_load_root(store->members, candidate->location, &root);
        if (err == -EPROTONOSUPPORT)
            return log_fail(
                err, "node %s is of a newer format than this piggyfs: install a later release",
                candidate->location);
        if (!err && root.volume == candidate->found.label.volume &&
            (!newest->volume || root_compare(&root, newest) == ROOT_NEWER)) {
            root_free(newest);
            *newest = root;
        } else {
            root_free(&root);
        }
    }
    if (newest->volume)
        return 0;
    for (unsigned i = 0; i < count; i++)
        if (given[i].found.kind == FOUND_NOTHING)
            log_error("node %s: %s", given[i].location, given[i].found.why);
    return log_fail(-ENODEV, "none of those is a readable node of a piggyfs volume: "
                             "give the directories that hold a file named label");
}

/* The slot of the member whose label the candidate holds, or -1. */
static int slot_of(const struct root *root, const struct candidate *candidate)
{
    if (candidate->found.kind != FOUND_LABEL)
        return -1;
    return root_find_uuid(root, candidate->found.label.uuid);
}

/* A member whose old place is taken gets the place that the other has left. */
static void move_member(struct root *root, unsigned slot, const struct candidate *candidate)
{
    struct root_member *entry = &root->members[slot];
    int displaced = root_find_location(root, candidate->location);

    if (displaced >= 0) {
        struct root_member other = root->members[displaced];
        root->members[displaced].location = entry->location;
        root->members[displaced].mount_point = entry->mount_point;
        entry->location = other.location;
        entry->mount_point = other.mount_point;
    } else {
        free(entry->location);
        entry->location = mem_printf("%s", candidate->location);
    }
}

/* Note which members were given at new paths. This runs before place_members, while the root has
 * their former ones. */
static void find_moves(struct store *store, const struct root *root, const struct candidate *given,
                       unsigned count, struct roster *roster)
{
    uint64_t seen = 0;

    for (const struct candidate *candidate = given; candidate < given + count; candidate++) {
        int slot = slot_of(root, candidate);
        if (slot < 0 || (seen & BIT(slot)))
            continue;
        seen |= BIT(slot);
        const char *former = root->members[slot].location;
        assert(former); /* The slot is in use. */
        if (strcmp(former, candidate->location) == 0)
            continue;
        roster->moved |= BIT(slot);
        if (left_out_has_label(store->members, former, candidate->found.label))
            roster->copied |= BIT(slot);
    }
}

static bool is_stale(struct store *store, const struct root *newest, const char *location)
{
    struct root own;

    bool stale = !left_out_load_root(store->members, location, &own) &&
                 !root_is_level_with(&own, newest) && root_compare(&own, newest) == ROOT_OLDER;
    root_free(&own);
    return stale;
}

/* Point the root at the locations where the members were found. Of two with the same label, the
 * first counts. Then note each member whose location was given, even if that holds no label. */
static void place_members(struct store *store, struct root *root, const struct candidate *given,
                          unsigned count, struct roster *roster)
{
    for (const struct candidate *candidate = given; candidate < given + count; candidate++) {
        int slot = slot_of(root, candidate);
        if (slot >= 0 && !(roster->found & BIT(slot))) {
            move_member(root, (unsigned)slot, candidate);
            roster->found |= BIT(slot);
            if (is_stale(store, root, candidate->location))
                roster->stale |= BIT(slot);
        } else if (root_find_location(root, candidate->location) < 0) {
            log_warn("leaving out %s, which is %s", candidate->location,
                     slot >= 0 ? "a copy of another node" : "no node of this volume");
        }
    }
    for (const struct candidate *candidate = given; candidate < given + count; candidate++) {
        int slot = root_find_location(root, candidate->location);
        if (slot < 0)
            continue;
        /* Naming a path that an earlier recovery left to the original takes it back. */
        struct root_member *member = &root->members[slot];
        if (root_member_is_ceded(member) && candidate->found.probe.exists) {
            free(member->mount_point);
            member->mount_point = mem_printf("%s", candidate->found.probe.mount_point);
        }
        if (!root_member_is_ceded(member))
            member->flags &= ~(unsigned)MEMBER_LEFT_OUT;
        member->flags &= ~(unsigned)MEMBER_OFFLINE;
        roster->given |= BIT(slot);
    }
}

/* `theirs` gets the root of each member that is present. */
static void read_roots_of_the_rest(struct store *store, const struct root *root,
                                   struct root *theirs, struct roster *roster)
{
    FOR_EACH_BIT (slot, root_members(root) & ~roster->given) {
        const struct root_member *member = &root->members[slot];
        if (root_member_is_ceded(member) ||
            left_out_load_root(store->members, member->location, &theirs[slot]) ||
            theirs[slot].volume != root->volume)
            continue;
        roster->present |= BIT(slot);
        if (root_compare(&theirs[slot], root) == ROOT_DIVERGED)
            roster->diverged |= BIT(slot);
        else if (!root_is_level_with(root, &theirs[slot]) &&
                 root_compare(&theirs[slot], root) == ROOT_NEWER)
            roster->newer |= BIT(slot);
    }
}

/* The members that may hold a record which no other has. */
static uint64_t needed_members(const struct root *root)
{
    return root_members(root) & ~root_bypassed(root);
}

/* More than half of the data members, so that no other set could go on too; and all but r of either
 * kind, so that every record has a copy among them. */
static bool is_quorum(const struct root *root, uint64_t members)
{
    uint64_t data = root_members(root) & ~root_journal_members(root);

    return 2 * bit_count(members & data) > bit_count(data) &&
           bit_count(needed_members(root) & ~members) <= root->shape.r;
}

/* fsck -y has no --force, but `salvage` is its leave to give up what stale nodes lack. */
static int check_enough_nodes(const struct root *root, const struct roster *roster, bool force,
                              bool salvage)
{
    uint64_t all = root_members(root), current = roster->found & ~roster->stale;
    uint64_t needed = needed_members(root);

    FOR_EACH_BIT (slot, roster->stale)
        log_warn("node %s is stale: the volume has been written without it",
                 root->members[slot].location);
    /* With every node there, no other can hold a newer history. */
    if (is_quorum(root, current) ||
        (!(needed & ~roster->found) && bit_count(needed & roster->stale) <= root->shape.r))
        return 0;
    FOR_EACH_BIT (slot, needed & root_journal_members(root) & ~roster->found)
        log_warn("journal node %s is not among the nodes that were found",
                 root->members[slot].location);
    if (!force && !is_quorum(root, roster->found))
        return log_fail(-ENODEV,
                        "only %u of the volume's %u nodes were found, and the others may hold a "
                        "newer history: give more of them, or use --force to go on from these",
                        bit_count(roster->found), bit_count(all));
    if (!salvage && roster->found == all)
        return log_fail(-ESTALE,
                        "only %u of the volume's %u nodes are current. If the others are not old "
                        "copies, but were only away, piggyfs recover --force loses nothing",
                        bit_count(current), bit_count(all));
    if (!salvage)
        return log_fail(-ESTALE,
                        "only %u of the volume's %u nodes are there and current, so its last "
                        "changes may be on none of them: give piggyfs recover more current nodes, "
                        "or --force to give up what these lack",
                        bit_count(current), bit_count(all));
    log_warn("going on from %u current nodes of %u: any changes that only the others hold may be "
             "given up",
             bit_count(current), bit_count(all));
    return 0;
}

static int refuse_to_give_up(const struct root *root, uint64_t ahead)
{
    FOR_EACH_BIT (slot, ahead)
        log_error("node %s was not given, and holds changes that the given nodes lack",
                  root->members[slot].location);
    return log_fail(-ESTALE, "give those nodes too, or use --force to go on from the given ones");
}

static int refuse_too_few(const struct root *root, uint64_t left_out)
{
    FOR_EACH_BIT (slot, left_out)
        log_error("node %s is there, and was not given", root->members[slot].location);
    return log_fail(-ENODEV,
                    "the given nodes are too few to hold the volume: give those nodes too, "
                    "or copies of them");
}

/* The given nodes seem to be copies, so these members' locations belong to another volume that
 * may still be in use. */
static void leave_to_the_original(struct root *root, uint64_t members)
{
    FOR_EACH_BIT (slot, members) {
        log_warn("%s was not given, and is left to the volume that these nodes seem to be copies "
                 "of. Put a new node in its place with piggyfs node replace; or, if that volume is "
                 "gone, name it too to piggyfs recover --force",
                 root->members[slot].location);
        root_member_cede(&root->members[slot]);
    }
}

/* Flag the members that were not given, and set how far the store may reach. */
static int settle_the_rest(struct store *store, struct root *root, const struct root *theirs,
                           const struct roster *roster, bool force)
{
    uint64_t rest = root_members(root) & ~roster->given, ahead = roster->newer | roster->diverged;
    unsigned in_place = bit_count(roster->found & ~roster->moved);

    members_set_out_of_reach(store->members, rest);
    bool are_copies = roster->copied && bit_count(roster->copied) >= in_place;

    /* With more than r left out, the given nodes may lack any part of the journal. A volume made of
     * them alone would void those records, should it ever meet the nodes that hold them. */
    uint64_t sound_rest = roster->present & ~roster->diverged;
    if ((are_copies || !in_place) && sound_rest &&
        bit_count(rest & needed_members(root)) > root->shape.r)
        return refuse_too_few(root, sound_rest);

    /* One disk that was copied to a new one, among others that stay, makes no second volume. */
    if (are_copies) {
        leave_to_the_original(root, rest);
        return 0;
    }
    if (ahead && !force)
        return refuse_to_give_up(root, ahead);

    /* They may have been moved, or be copies of nodes that are not mounted just now. A node that is
     * sound and in its place, and yet was not given, speaks for the latter. */
    if (!in_place) {
        FOR_EACH_BIT (slot, rest)
            root->members[slot].flags |= MEMBER_LEFT_OUT;
        if (roster->present)
            leave_to_the_original(root, rest);
        return 0;
    }

    /* The rest are this volume's own. A new epoch would void any record that only they have, so
     * they are read too, and the epoch is left to the next mount. */
    if (sound_rest) {
        FOR_EACH_BIT (slot, roster->newer)
            log_warn("node %s holds newer changes of the same history, which are kept",
                     root->members[slot].location);
        store_only_read(store);
        members_set_out_of_reach(store->members, 0);
        return 0;
    }
    FOR_EACH_BIT (slot, roster->diverged) {
        log_warn("giving up the history on node %s: the next mount deletes its changes",
                 root->members[slot].location);
        root_abandon(root, &theirs[slot]);
        store->recovery.last_counter =
            (uint32_t)max_u64(store->recovery.last_counter, root_tip(&theirs[slot])->counter);
    }
    return 0;
}

/* If the data members are old copies, and only journal members have the later epochs, replace the
 * root by the newest that a given data member has, and return true. The later tree needs shards
 * that the copies lack, and would have theirs deleted as strays. */
static bool go_back_to_data_members(struct store *store, struct root *root, uint64_t found)
{
    struct root *own = mem_zalloc(STORE_MAX_NODES, sizeof *own), *earlier = NULL;
    uint64_t readable = 0;

    FOR_EACH_BIT (slot, root_members(root) & ~root_journal_members(root)) {
        if (root_member_is_ceded(&root->members[slot]) ||
            left_out_load_root(store->members, root->members[slot].location, &own[slot]) ||
            own[slot].volume != root->volume)
            continue;
        readable |= BIT(slot);
        if ((found & BIT(slot)) && (!earlier || root_compare(&own[slot], earlier) == ROOT_NEWER))
            earlier = &own[slot];
    }
    uint64_t first_lacking = history_data_lacks_from(root, own, readable);
    bool goes_back = earlier && first_lacking;
    if (goes_back) {
        log_warn("the data nodes are old copies: giving up the later changes on the journal nodes");

        /* With a higher counter it wins over the journal members' root, whose records it voids. */
        uint32_t counter = (uint32_t)max_u64(root_tip(root)->counter, root_tip(earlier)->counter);
        root_abandon(earlier, root);
        root_add_epoch(earlier, (struct epoch){counter + 1, rng_u64(), first_lacking});
        earlier->key_slots = root->key_slots; /* The passphrase that was given opens these. */
        root_free(root);
        *root = *earlier;
        *earlier = (struct root){0};
    }
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        root_free(&own[slot]);
    free(own);
    return goes_back;
}

/* Turn the newest root of the given nodes into that of the recovered volume. */
static int make_recovered_root(struct store *store, struct root *root,
                               const struct candidate *given, unsigned count, bool force,
                               struct roster *roster)
{
    struct root *theirs = mem_zalloc(STORE_MAX_NODES, sizeof *theirs);

    find_moves(store, root, given, count, roster);
    place_members(store, root, given, count, roster);
    if (force && go_back_to_data_members(store, root, roster->found)) {
        *roster = (struct roster){0};
        find_moves(store, root, given, count, roster);
        place_members(store, root, given, count, roster);
    }
    int err = check_enough_nodes(root, roster, force, store->options.salvage);
    if (!err) {
        read_roots_of_the_rest(store, root, theirs, roster);
        err = settle_the_rest(store, root, theirs, roster, force);
    }
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        root_free(&theirs[slot]);
    free(theirs);
    return err;
}

/* When root recovers a user's volume, the new files should be that user's. A node's directory
 * may be a mount point of root's, in which only the files are the user's. */
static void give_to_the_nodes_owner(struct store *store, const struct root *root, uint64_t found)
{
    FOR_EACH_BIT (slot, found) {
        const char *location = root->members[slot].location;
        char *label = mem_printf("%s/" NODE_LABEL, location);
        struct stat st;

        bool known = location[0] == '/' && stat(location, &st) == 0 &&
                     (st.st_uid != 0 || stat(label, &st) == 0);
        free(label);
        if (known && st.st_uid != 0) {
            sidecar_give_lock(store->path, st.st_uid, st.st_gid);
            return;
        }
    }
}

/* No epoch was started, so nothing has been given up, and a mount would meet what this has met. */
static int check_can_be_written(struct store *store)
{
    if (!store->found.salvaged && !store->may_lack_records)
        return 0;
    return log_fail(-EUCLEAN,
                    "%s has been made, but the nodes that are there lack some of its last changes, "
                    "or may: bring the others back, or run piggyfs fsck -y to go on without them",
                    store->path);
}

/* What a recovery is allowed to do. */
struct permission {
    bool replace; /* Replace a volume file that exists. */
    bool force;   /* Go on from too few nodes, or without what others hold. */
};

static int recover(const char *path, const char *const *locations, unsigned count,
                   struct permission may, const struct store_options *options)
{
    struct store_options writing = *options;
    struct candidate *given = NULL;
    struct root root = {0};
    struct roster roster = {0};
    struct store *store;

    writing.mode = STORE_WRITE;
    if (may.force)
        writing.salvage = true;
    int err = store_new(path, &writing, &store);
    store->recovery.running = true;
    bool exists = !err && access(store->path, F_OK) == 0;
    if (exists && !may.replace)
        err = log_fail(-EEXIST, "%s already exists: move it away, or use --force to replace it",
                       store->path);
    if (!err)
        err = enlist_identify(store->members, locations, count, &given);
    if (!err)
        err = unlock_by_nodes(store, given, count);
    if (!err)
        err = find_newest_root(store, given, count, &root);
    if (!err)
        err = unlock_check_newest(store, &root);
    if (!err)
        err = make_recovered_root(store, &root, given, count, may.force, &roster);
    if (!err)
        err = sidecar_lock(store->path, STORE_WRITE, options->wait_ms, &store->lock_fd);
    if (!err && !exists && geteuid() == 0)
        give_to_the_nodes_owner(store, &root, roster.found);
    if (!err)
        err = history_adopt(store->members, &root);
    if (!err)
        err = open_from_root(store, ~roster.found);
    if (!err && store->options.mode == STORE_READ)
        err = check_can_be_written(store);
    enlist_free(given, count);
    root_free(&root);
    if (!err)
        return store_close(store);
    store_abandon(store);
    return err;
}

int store_recover(const char *path, const char *const *locations, unsigned count, bool force,
                  const struct store_options *options)
{
    struct permission may = {.replace = force, .force = force};

    return recover(path, locations, count, may, options);
}

int recover_damaged(const char *path, const struct store_options *options)
{
    char *locations[STORE_MAX_NODES], *canonical;

    int err = store_canonical_path(path, &canonical);
    if (err)
        return err;
    unsigned count = sidecar_load_locations(canonical, locations);
    if (count)
        err = recover(canonical, (const char *const *)locations, count,
                      (struct permission){.replace = true}, options);
    else
        err =
            log_fail(-ENOENT, "the nodes of %s are not known: name them to piggyfs recover --force",
                     canonical);
    for (unsigned i = 0; i < count; i++)
        free(locations[i]);
    free(canonical);
    return err;
}
