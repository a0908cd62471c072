/* The memory of a pass's tasks, within the daemon's budget for healing. A task claims all that it
 * will need before it reads, and so never waits for memory while it holds some, but for
 * claim_widen. */
#ifndef FS_HEAL_CLAIM_H
#define FS_HEAL_CLAIM_H

#include "fs/heal/heal.h"

/* Starts zeroed. */
struct claim {
    uint64_t bytes;
    bool held;
    bool reading; /* It counts among the few tasks that may be reading at once. */
    bool widened;
};

/* Wait until there is room, or until no other claim is held. For one that is held already, this is
 * claim_widen. */
void claim_take(struct heal *heal, struct claim *claim, uint64_t bytes);

/* Damage can make a task need more than was foreseen. One task at a time may pass the budget for
 * that, so this waits for any other that does. */
void claim_widen(struct heal *heal, struct claim *claim, uint64_t bytes);

/* The task has read and decoded, and now holds only the `bytes` that it has to write. */
void claim_end_reading(struct heal *heal, struct claim *claim, uint64_t bytes);

void claim_give(struct heal *heal, struct claim *claim);

#endif
