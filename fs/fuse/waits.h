/* When a request that waits for silent nodes gives up. See fs/base/interrupt.h.
 *
 * It waits as a program waits for a local disk, through timers and other harmless signals. It gives
 * up if its caller is killed or asked to end, if the daemon ends, or if its thread is the only one
 * that could listen for other requests. */
#ifndef FS_FUSE_WAITS_H
#define FS_FUSE_WAITS_H

#include <stdbool.h>
#include <stdint.h>

struct fuse_req;

/* A set of waits that end together, such as those of one mount's requests. */
struct waits;

enum waits_kind {
    WAITS_CALL,      /* A system call, which can return EINTR. */
    WAITS_PAGE_IN,   /* May be a page fault, where an error is SIGBUS: the caller must be dying. */
    WAITS_WRITEBACK, /* Pages of a shared map, which have no caller and no second chance. */
};

struct waits *waits_new(void);
void waits_free(struct waits *waits);

/* Have every wait give up, now or from that time of clock_ms on. Later waits give up at once. */
void waits_end(struct waits *waits);
void waits_end_at(struct waits *waits, uint64_t ends_ms);
bool waits_are_over(struct waits *waits);

/* No thread is left to listen for requests, so have one wait give up; and take that back. */
void waits_ask_for_thread(struct waits *waits);
void waits_stop_asking_for_thread(struct waits *waits);

/* This thread's waits are on behalf of `req`, until waits_unwatch. There must be none between
 * the reply, which frees `req`, and that call. */
void waits_watch(struct waits *waits, struct fuse_req *req, enum waits_kind kind);

/* The same, for work that has no request, and for work that is not worth any wait. */
void waits_watch_background(struct waits *waits);
void waits_watch_optional(void);

void waits_unwatch(void);

/* What to answer in place of `err`. A program that was sent no signal must not get EINTR, since it
 * would try again at once. */
int waits_error(int err);

#endif
