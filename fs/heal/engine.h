/* What the files of fs/heal share.
 *
 * `mover` is held by whoever rebuilds, moves, compacts or reaps, so a segment's layout changes
 * under none of them. It is outside all of the store's locks, and is given up between batches. */
#ifndef FS_HEAL_ENGINE_H
#define FS_HEAL_ENGINE_H

#include "fs/format/layout.h"
#include "fs/heal/heal.h"
#include "meta/segment.h"

void engine_take_mover(struct heal *heal);
void engine_give_mover(struct heal *heal);

/* Sleep, unless cancelled. -ECANCELED if so. */
int engine_rest(struct heal *heal, uint64_t ms);

/* Tell the caller how far the work is. -ECANCELED if it should stop. */
int engine_report(struct heal *heal, const struct heal_progress *progress, const char *phase,
                  uint64_t done, uint64_t total);

void engine_event(struct heal *heal, enum heal_event event, const char *node);

/* -EROFS, with a message, unless the volume can be written. */
int engine_need_writable(struct heal *heal);

/* Probe every member now. */
void engine_probe(struct heal *heal);

/* The same, but a slow look at a member that is down is left to the background. */
void engine_probe_briefly(struct heal *heal);

/* The members that are down and can be made again in place. */
uint64_t engine_blank_members(struct heal *heal);

/* Visit each segment's row after `after`, with no lock held. `segment` is NULL if the row has no
 * layout: it is unsealed, or damaged. A non-zero result ends the walk, and is returned. */
typedef int engine_visitor(void *arg, const struct meta_segment *row,
                           const struct segment *segment);
int engine_walk(struct heal *heal, uint64_t after, engine_visitor *visit, void *arg);

/* The same for each extent of a segment. */
int engine_walk_extents(struct heal *heal, uint64_t segment,
                        int (*visit)(void *arg, const struct meta_extent *extent), void *arg);

/* Delete what is no longer needed. Takes `mover`. Returns 1 if there was any. */
int engine_collect(struct heal *heal);

#endif
