/* Changing what is known of a member: whether it is up, and whether it can be trusted. */
#ifndef FS_MEMBERS_HEALTH_H
#define FS_MEMBERS_HEALTH_H

#include "fs/members/table.h"
#include "fs/node/node.h"

/* Its node is held, and has passed the checks in attach.c. Needs `admin`. */
void member_mark_up(struct members *members, unsigned slot);

/* Does nothing if it has gone down since `ref` was taken. */
void member_mark_down(struct members *members, struct member_ref ref, const char *why);

/* Take note of a missed deadline. Call it before member_mark_down. */
void member_note_hang(struct members *members, struct member_ref ref);

/* Mark it down because `io` has failed, and remember whether its disk was silent or gave errors. */
void member_mark_lost(struct members *members, struct member_ref ref, struct node_io *io);

/* It has failed a request, so its other shards may be bad too. */
void member_suspect_locked(struct members *members, unsigned slot);

/* Shards that were missing or out of reach are there again. If the member has failed, it is
 * verified once more. */
void member_doubt_returned_shards_locked(struct members *members, unsigned slot);

/* Forget its errors, as for a new disk. Needs `admin` too. */
void member_forget_errors_locked(struct members *members, unsigned slot);

/* Take in what a probe says that a write would meet. */
void member_note_write_err(struct members *members, struct member_ref ref, int write_err);

/* Whether it has missed a deadline in the last few hours. */
bool member_hung_lately_locked(const struct members *members, unsigned slot);

/* Whether a member that keeps hanging has to stay down a while longer. */
bool member_is_kept_out_locked(const struct members *members, unsigned slot);

#endif
