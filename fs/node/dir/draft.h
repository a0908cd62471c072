/* A draft is the file of one try at a put, from its writing until it is durable under its name.
 * Each try writes a new file from memory, so a failed sync is never taken for a later success. */
#ifndef FS_NODE_DIR_DRAFT_H
#define FS_NODE_DIR_DRAFT_H

#include "fs/node/dir/private.h"

struct draft {
    char name[NODE_NAME_BYTES];
    char temporary[sizeof DIR_TEMPORARY + 16]; /* Where it lies, or "" if under its name. */
    uint64_t bytes;
    struct open_file *file;
    int parent; /* The directory of `name`, or negative. */
    struct sys_stat parent_stat;

    int err;          /* Once this is set, the remaining steps pass the draft over. */
    const char *step; /* The one that failed. */

    /* For group.c, under the group's lock. */
    enum {
        DRAFT_WAITING,
        DRAFT_SYNCING,
        DRAFT_SETTLED, /* Durable, unless `err` is set. */
    } state;
    bool parked; /* Its put has returned, and no request has come for its result yet. */
};

/* Make the file for a put, and write it. A failure is left in the draft. */
struct draft *draft_write(struct dir *dir, struct request *request);

/* These two, in this order, make drafts durable. `request` is the one that does the work, and need
 * not be the put of any of them. A failure is left in each draft that it concerns. */
void drafts_sync_bytes(struct request *request, struct draft *const *drafts, size_t count);
void drafts_sync_names(struct dir *dir, struct request *request, struct draft *const *drafts,
                       size_t count);

/* Free a draft that is durable or has failed, and give that as the request's result. */
int draft_conclude(struct dir *dir, struct request *request, struct draft *draft);

/* Free it, and leave its file where it is. */
void draft_free(struct dir *dir, struct draft *draft);

#endif
