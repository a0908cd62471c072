/* What the files of fs/heal share: the `mover` lock, and sleeping and reporting in a way that can
 * be cancelled.
 *
 * `mover` is held by whoever rebuilds, moves, compacts or collects, so a segment's layout changes
 * under none of them. It is outside all of the store's locks. It is a queue of tickets and no
 * mutex: a long repair takes it again at once, and a writer that waits for compaction must still
 * get its turn. And a pass lends it to its tasks, so that it stays taken until the last has ended.
 */
#ifndef FS_HEAL_ENGINE_H
#define FS_HEAL_ENGINE_H

#include "fs/heal/heal.h"

void engine_take_mover(struct heal *heal);
void engine_give_mover(struct heal *heal);

/* The holder is about to hand a task to a worker, and may give `mover` up before that ends. Returns
 * a ticket for engine_retake_mover, which is never 0. */
uint64_t engine_lend_mover(struct heal *heal);

/* Join the tasks that were lent `mover` under that ticket. If they have ended, or others have
 * waited for long enough, or the ticket is 0, take it anew. */
void engine_retake_mover(struct heal *heal, uint64_t ticket);

/* The worker calls these around each such task. */
void engine_borrow_mover(struct heal *heal);
void engine_return_mover(struct heal *heal);

/* The calling thread has taken or borrowed `mover`. */
void engine_assert_mover(struct heal *heal);

/* Sleep, unless cancelled. -ECANCELED if so. */
int engine_sleep(struct heal *heal, uint64_t ms);

/* Tell the caller how far the work is. -ECANCELED if it should stop. */
int engine_report(struct heal *heal, const struct heal_progress *progress, const char *phase,
                  uint64_t done, uint64_t total);

/* Pass an event to the `on_event` of the options, if there is one. */
void engine_event(struct heal *heal, enum heal_event event, const char *node);

/* -EROFS, with a message, unless the volume can be written. */
int engine_need_writable(struct heal *heal);

/* Probe every member now, and wait for a while if too many are silent. */
void engine_probe(struct heal *heal);

/* Probe, but leave a slow probe of a member that is down to the background. */
void engine_probe_briefly(struct heal *heal);

/* The members that are down and can be made again in place. */
uint64_t engine_blank_members(struct heal *heal);

/* Delete all segments and shards that are no longer needed. Takes `mover` for each step. Returns 1
 * if there were any. */
int engine_collect(struct heal *heal);

/* Only one step of that. */
int engine_collect_some(struct heal *heal);

#endif
