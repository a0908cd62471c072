/* A copy of what is known of all the members at one moment, for those who report or plan. */
#ifndef FS_MEMBERS_VIEW_H
#define FS_MEMBERS_VIEW_H

#include "fs/format/shape.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

struct member_view {
    char *location;
    struct node *node; /* Valid until the store closes, even if the member leaves. May be NULL. */
    int successor;     /* The slot that takes over its shards, or -1. */
    bool unlabelled;   /* It is up without a label, to be read only. */
    bool disk_failed;  /* It is down because its disk gives errors. */
    bool write_denied; /* Its last write failed for want of permission. */
    int write_err;     /* Why it is unwritable, if it is. */
    char why_down[MEMBER_WHY_BYTES], last_error[MEMBER_WHY_BYTES], why_unlistable[MEMBER_WHY_BYTES];
    uint64_t disk, drive, free_bytes; /* See struct node_probe. */
    uint64_t journal_bytes;
    bool has_journal_room;
    uint64_t io_errors, checksum_errors;
};

struct members_view {
    struct member_sets sets;
    struct store_shape shape;
    uint64_t shard_bytes;
    struct member_view in_slot[STORE_MAX_NODES]; /* Zero outside sets.all. */
};

struct members_view *members_describe(struct members *members);
void members_view_free(struct members_view *view);

#endif
