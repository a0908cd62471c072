/* Sharing one disk between users and background work, such as a repair.
 *
 * Users go first: a background request is done in pieces, and a piece waits while the disk has any
 * request of theirs. But each of those earns the background some credit, in proportion to its
 * share, and with enough of that it has a turn. Its pieces then do not wait, and on a spinning disk
 * users' long reads do. Short ones never wait here. */
#ifndef FS_NODE_TURNS_H
#define FS_NODE_TURNS_H

#include "fs/node/backend.h"

struct turns;

struct turns *turns_new(void);
void turns_free(struct turns *turns);
void turns_set_rotating(struct turns *turns, bool rotating);

/* A read, put or append counts from before it is queued until it has ended, however that was. So
 * does a request that runs alone, and nobody waits for a turn meanwhile. */
void turns_enter(struct turns *turns, struct request *request);

/* These three do nothing, and do not wait, for a request that has not entered. */
void turns_leave(struct request *request);

/* Before a user's long read. */
void turns_wait_for_background(struct request *request);

/* A back end has `left` bytes of the request still to move. Wait until it may, and return how many
 * to move before it asks again: all of them, or a multiple of BUF_ALIGN. */
uint64_t turns_next_piece(struct request *request, uint64_t left);

#endif
