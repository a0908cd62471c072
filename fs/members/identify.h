/* Telling what a location holds, without writing to it. */
#ifndef FS_MEMBERS_IDENTIFY_H
#define FS_MEMBERS_IDENTIFY_H

#include "fs/format/root.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

struct identity {
    enum {
        FOUND_NOTHING,  /* It cannot be reached or read: see `why`. */
        FOUND_EMPTY,    /* No directory, or an empty one. */
        FOUND_REMAINS,  /* No sound label, and only this volume's files. */
        FOUND_LABEL,    /* Of this volume or another. */
        FOUND_STRANGER, /* Someone else's files: see `why`. */
        FOUND_NEWER,    /* A label of a newer format. */
    } kind;
    struct label label;
    uint64_t entries; /* How many remains. */
    bool has_root;    /* A sound root of this volume is among them. */
    bool disk_failed; /* Nothing was found, because its disk gives errors. */
    bool cut_short;   /* Nothing was found, because its listing was given up. */
    struct node_probe probe;
    char why[256];
};

/* A location that the user has given for a node, and what it holds. */
struct candidate {
    char *location; /* Canonical. */
    struct identity found;
    bool journal_only; /* It is to hold no shards. */
};

/* `probe` is a request from node_probe, and is freed. The node may be left attached, with no hold.
 * One with no label is listed, until until_ms or until the store is stopping. */
void identify_location(struct members *members, struct node *node, struct node_io *probe,
                       uint64_t until_ms, struct identity *out);

/* Read and decode these from an attached node. -ENOENT if it has none, -EBADMSG if that is damaged,
 * and -EPROTONOSUPPORT if it is of a newer format. Call root_free even after a failure. */
int identify_label(struct node *node, struct label *out);
int identify_root(const struct members *members, struct node *node, struct root *out);
int identify_slots(struct node *node, struct volume_slots *out);

/* Whether a name is one that the store gives to an object. */
bool identify_name_is_ours(const char *name);

#endif
