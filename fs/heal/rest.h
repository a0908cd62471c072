/* Letting the background threads of a volume on which nothing happens wake seldom. */
#ifndef FS_HEAL_REST_H
#define FS_HEAL_REST_H

#include "fs/heal/heal.h"

/* One thread's. It starts zeroed. */
struct rest {
    uint64_t activity; /* A sum that changes with anything that may make work. */
    uint64_t since_ms; /* When it last did. */
};

/* Sleep for `ms`, or for longer if the volume has been quiet. -ECANCELED once healing is. */
int rest_sleep(struct heal *heal, struct rest *rest, uint64_t ms);

/* Something has been noticed. End those longer sleeps. */
void rest_interrupt(struct heal *heal);

#endif
