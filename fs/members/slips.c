/* Checks for `create` and `node add`. They compare where the new nodes and the volume file lie with
 * where the other nodes do, since a mistake usually makes one of them the odd one out. */
#include "fs/members/slips.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/identify.h"
#include "fs/members/private.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* Cut the last part off an absolute path. False for the root. */
static bool cut_last_part(char *path)
{
    char *slash = strrchr(path, '/');

    if (!slash || path[1] == '\0')
        return false;
    if (slash == path)
        slash++;
    *slash = '\0';
    return true;
}

static bool probe_and_wait(struct node *node, struct node_probe *out)
{
    struct node_io *io = node_probe(node);
    bool answered = node_wait(io) == 0;

    if (answered)
        *out = *node_io_probe(io);
    node_io_free(io);
    return answered;
}

/* False too for a directory that cannot be looked at, as those above a node often cannot. */
static bool is_node(struct members *members, const char *dir)
{
    struct node_probe probe;
    struct label label;
    struct node *node;
    int err = -ENOENT;

    if (node_open(dir, &members->options.node, &node))
        return false;
    if (probe_and_wait(node, &probe) && probe.labelled &&
        node_finish(node_attach(node, NODE_HOLD_NONE, false)) == 0)
        err = identify_label(node, &label);
    node_close(node);
    return err == 0 || err == -EPROTONOSUPPORT;
}

int slips_refuse_inside_node(struct members *members, const char *what, const char *path)
{
    char *above = mem_printf("%s", path);
    int err = 0;

    /* A bucket's location does not start with a slash, and has no directories above it. */
    while (!err && above[0] == '/') {
        if (!cut_last_part(above))
            break;
        if (is_node(members, above))
            err = log_fail(-EINVAL,
                           "%s %s is inside %s, which is a node of a piggyfs volume and must hold "
                           "nothing else: choose a place beside it",
                           what, path, above);
    }
    free(above);
    return err;
}

/* Where a member or a candidate lies. */
struct site {
    const char *location;
    const char *mount_point; /* "" for a bucket. */
    uint64_t drive;          /* 0 if it is not known. */
    bool in_memory;
    bool journal_only;
    const struct node_probe *candidate; /* NULL for a member. */
    bool replaced;
};

struct sites {
    struct site at[2 * STORE_MAX_NODES]; /* The members come first. */
    unsigned count;
};

/* `out` points into the root, so `state` has to stay held for as long as it is used. */
static void gather_sites_locked(const struct members *members, const struct candidate *candidates,
                                unsigned count, int replaced, struct sites *out)
{
    assert_held(&members->state);

    out->count = 0;
    FOR_EACH_BIT (slot, root_members(&members->root))
        out->at[out->count++] = (struct site){
            .location = members->root.members[slot].location,
            .mount_point = members->root.members[slot].mount_point,
            .drive = members->up & BIT(slot) ? members->in_slot[slot].drive : 0,
            .in_memory = members->in_slot[slot].in_memory,
            .journal_only = members->root.members[slot].flags & MEMBER_JOURNAL_ONLY,
            .replaced = (int)slot == replaced,
        };
    for (unsigned i = 0; i < count && out->count < COUNT_OF(out->at); i++) {
        const struct node_probe *probe = &candidates[i].found.probe;
        if (root_find_location(&members->root, candidates[i].location) >= 0)
            continue;
        out->at[out->count++] = (struct site){
            .location = candidates[i].location,
            .mount_point = probe->mount_point,
            .drive = probe->drive,
            .in_memory = probe->in_memory,
            .journal_only = candidates[i].journal_only,
            .candidate = probe,
        };
    }
}

static bool share_a_drive(const struct site *a, const struct site *b)
{
    return a != b && a->drive && a->drive == b->drive;
}

/* One warning for each drive that a candidate shares, however many nodes are on it. */
static void warn_of_shared_drives(const struct sites *sites)
{
    for (unsigned i = 0; i < sites->count; i++) {
        const struct site *site = &sites->at[i], *other = NULL, *replaced = NULL;
        bool warned = false;
        unsigned sharing = 1;

        if (!site->candidate)
            continue;
        for (unsigned j = 0; j < sites->count; j++) {
            const struct site *neighbour = &sites->at[j];
            if (!share_a_drive(site, neighbour))
                continue;
            if (neighbour->replaced) {
                replaced = neighbour;
                continue;
            }
            sharing++;
            if (neighbour->candidate && j < i)
                warned = true;
            if (!other)
                other = neighbour;
        }
        if (warned)
            continue;
        if (sharing == 2)
            log_warn("nodes %s and %s share a disk, so one failure can take both: give each node a "
                     "disk of its own",
                     site->location, other->location);
        else if (sharing > 2)
            log_warn("nodes %s, %s and %u more share a disk, so one failure can take all %u: give "
                     "each node a disk of its own",
                     site->location, other->location, sharing - 2, sharing);
        else if (replaced)
            log_warn("node %s and the node that it replaces, %s, share a disk: that disk must stay",
                     site->location, replaced->location);
    }
}

/* A path that is mistyped, or whose disk is not mounted, leads to the filesystem that the other
 * disks are mounted on. Where most nodes lie there, that was meant, and they share a disk. It may
 * well be meant for a journal node too, since the system's disk is often the only SSD. */
static bool missed_its_disk(const struct sites *sites, const struct site *site)
{
    unsigned here = 0, elsewhere = 0;
    bool holds_mount_points = false;

    if (site->mount_point[0] == '\0' || site->journal_only)
        return false;
    for (unsigned i = 0; i < sites->count; i++) {
        const struct site *other = &sites->at[i];
        const char *mount_point = other->mount_point;
        if (other->journal_only)
            continue;
        if (strcmp(mount_point, site->mount_point) == 0) {
            here++;
        } else if (mount_point[0] != '\0' && !(other->candidate && other->candidate->in_piggyfs)) {
            elsewhere++;
            if (node_contains(site->mount_point, mount_point))
                holds_mount_points = true;
        }
    }
    if (holds_mount_points)
        return here <= elsewhere;

    /* With no mounted disk to compare with, as among buckets, a missing parent is the only sign. */
    return here == 1 && strcmp(site->mount_point, "/") == 0 && site->candidate->missing_levels > 1;
}

static bool all_in_memory(const struct sites *sites)
{
    for (unsigned i = 0; i < sites->count; i++)
        if (!sites->at[i].in_memory)
            return false;
    return true;
}

static void warn_of_site(const struct sites *sites, const struct site *site)
{
    if (site->candidate->in_piggyfs)
        log_warn("node %s is inside the piggyfs volume mounted on %s, so it has no disk of its "
                 "own, and is missing whenever that volume is not mounted",
                 site->location, site->mount_point);
    else if (site->in_memory && !all_in_memory(sites))
        log_warn("node %s is in memory (the filesystem on %s), so every restart empties it: move "
                 "it to a disk with piggyfs node replace",
                 site->location, site->mount_point);
    else if (missed_its_disk(sites, site))
        log_warn("no disk is mounted for node %s, so it fills the filesystem on %s. If the path is "
                 "mistyped or its disk is not mounted, move the node with piggyfs node replace",
                 site->location, site->mount_point);
}

static void warn_of_journal_site(const struct site *site, uint64_t ample_bytes)
{
    if (site->candidate->rotating)
        log_warn("journal node %s is on a spinning disk, which every fsync will wake: an SSD is a "
                 "better place",
                 site->location);
    if (site->candidate->free_bytes < ample_bytes)
        log_warn("journal node %s has less than %" PRIu64 " MiB free, so the data nodes will be "
                 "woken more often: for checkpoints, and for records whenever it is full",
                 site->location, div_up(ample_bytes, MIB));
}

/* The journal nodes are preferred, so r + 1 of them on one drive may have every copy. */
static void warn_of_journal_on_one_drive(const struct sites *sites, unsigned copies)
{
    for (const struct site *site = sites->at; site < sites->at + sites->count; site++) {
        unsigned sharing = 1;

        if (!site->candidate || !site->journal_only)
            continue;
        for (const struct site *other = sites->at; other < sites->at + sites->count; other++)
            if (other->journal_only && !other->replaced && share_a_drive(site, other))
                sharing++;
        if (sharing >= copies) {
            log_warn("the disk of %s can hold all %u copies of the journal, so losing that one "
                     "disk can lose every change since the last checkpoint",
                     site->location, copies);
            return;
        }
    }
}

void slips_warn_of_nodes(struct members *members, const struct candidate *candidates,
                         unsigned count, int replaced)
{
    uint64_t ample_bytes = space_journal_needs(members).ample_bytes;
    struct sites sites;

    mutex_lock(&members->state);
    gather_sites_locked(members, candidates, count, replaced, &sites);
    for (unsigned i = 0; i < sites.count; i++) {
        if (!sites.at[i].candidate)
            continue;
        warn_of_site(&sites, &sites.at[i]);
        if (sites.at[i].journal_only)
            warn_of_journal_site(&sites.at[i], ample_bytes);
    }
    warn_of_shared_drives(&sites);
    warn_of_journal_on_one_drive(&sites, members->root.shape.r + 1);
    mutex_unlock(&members->state);
}

/* Whether two paths are the same but for their numbers, as /disk0/pool and /disk10/pool are. */
static bool differ_only_in_numbers(const char *a, const char *b)
{
    while (*a && *b) {
        if (isdigit((unsigned char)*a) && isdigit((unsigned char)*b)) {
            a += strspn(a, "0123456789");
            b += strspn(b, "0123456789");
        } else if (*a == *b) {
            a++;
            b++;
        } else {
            return false;
        }
    }
    return *a == *b;
}

/* Whether two paths are the same but for their last part but one, as /mnt/red/pool and
 * /mnt/blue/pool are. */
static bool differ_only_in_parent(const char *a, const char *b)
{
    char *above_a = mem_printf("%s", a), *above_b = mem_printf("%s", b);
    bool alike = strcmp(strrchr(a, '/'), strrchr(b, '/')) == 0;

    for (unsigned level = 0; level < 2 && alike; level++)
        alike = cut_last_part(above_a) && cut_last_part(above_b);
    alike = alike && strcmp(above_a, above_b) == 0;
    free(above_a);
    free(above_b);
    return alike;
}

/* Whether `path` would pass for one more of the nodes. */
static bool is_named_like_the_nodes(const char *path, const struct candidate *candidates,
                                    unsigned count)
{
    bool all_numbered_alike = true, all_side_by_side = true;

    for (unsigned i = 0; i < count; i++) {
        if (!differ_only_in_numbers(path, candidates[i].location))
            all_numbered_alike = false;
        if (!differ_only_in_parent(path, candidates[i].location))
            all_side_by_side = false;
    }
    return all_numbered_alike || all_side_by_side;
}

/* The one node that has the volume file's filesystem to itself, where others have disks too. */
static const struct candidate *node_beside(const struct node_probe *file,
                                           const struct candidate *candidates, unsigned count)
{
    const struct candidate *beside = NULL;
    unsigned here = 0, elsewhere = 0;

    for (unsigned i = 0; i < count; i++) {
        const struct node_probe *probe = &candidates[i].found.probe;
        if (probe->disk == file->disk) {
            beside = &candidates[i];
            here++;
        } else if (probe->mount_point[0] != '\0') {
            elsewhere++;
        }
    }
    return here == 1 && elsewhere > 0 ? beside : NULL;
}

void slips_warn_of_volume_file(struct members *members, const struct candidate *candidates,
                               unsigned count)
{
    struct node_probe file;
    struct node *node;

    /* The file is not there yet, so a probe describes the directory that will hold it. */
    if (node_open(members->options.path, &members->options.node, &node))
        return;
    bool probed = probe_and_wait(node, &file);
    node_close(node);
    if (!probed)
        return;

    bool nodes_in_memory = true;
    for (unsigned i = 0; i < count; i++)
        if (!candidates[i].found.probe.in_memory)
            nodes_in_memory = false;
    const struct candidate *beside = node_beside(&file, candidates, count);

    if (is_named_like_the_nodes(members->options.path, candidates, count))
        log_warn("%s becomes the volume file, though it is named like the nodes, and only the "
                 "other %u are nodes. If VOLUME was left out, delete what this command made and "
                 "run: piggyfs create VOLUME NODE...",
                 members->options.path, count);
    else if (file.in_piggyfs)
        log_warn("the volume file %s is inside the piggyfs volume mounted on %s, so this volume "
                 "works only while that one is mounted",
                 members->options.path, file.mount_point);
    else if (file.in_memory && !nodes_in_memory)
        log_warn("the volume file %s is in memory, so after every restart it has to be made again "
                 "with piggyfs recover",
                 members->options.path);
    else if (beside && strcmp(file.mount_point, "/") != 0)
        log_warn("the volume file %s is on the disk of node %s, so losing that one disk stops the "
                 "volume until piggyfs recover is run: the system disk is a better place",
                 members->options.path, beside->location);
}
