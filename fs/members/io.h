/* Waiting for requests to members, and holding what fails against them. */
#ifndef FS_MEMBERS_IO_H
#define FS_MEMBERS_IO_H

#include "fs/base/buf.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

enum member_op {
    MEMBER_READ,
    MEMBER_WRITE,
    MEMBER_WRITE_UNSYNCED, /* Its failure is that of a write, but its success proves nothing. */
};

/* Wait for a request, without freeing it; NULL stands for one to a member that was not up. A member
 * that has gone or hangs is marked down, and then the result is -ENODEV. */
int member_wait(struct members *members, struct member_ref ref, struct node_io *io,
                enum member_op op);

/* The same, and free it. */
int member_finish(struct members *members, struct member_ref ref, struct node_io *io,
                  enum member_op op);

/* Remove what a failed write may have left, under a name that is never used again. A remote node is
 * not waited for, since whatever held up the write would hold this up as long. */
void member_discard(struct members *members, struct member_ref ref, const char *name);

/* Put one object on each of `targets` at once. Returns those that have it, and sets *err if any
 * has not. */
uint64_t members_put(struct members *members, uint64_t targets, const char *name, struct slice data,
                     int *err);

/* The disk has failed a read that nobody may ever wait for. Whoever does also counts it as an
 * error, so this only keeps the member's shards from counting until they have been verified. A
 * verification that is under way may have passed that place already, and so does not count. */
void member_note_unawaited_failure(struct members *members, struct member_ref ref);

/* node_save_summary, on the working data members that have one. */
void members_save_summaries(struct members *members);

/* Count what node_take_late_failure gave. With `admin` held. */
void member_note_late_failure(struct members *members, unsigned slot, const char *name);

#endif
