/* Holding what status and repair say of the open volume against what is true. */
#ifndef TESTS_SIM_CLAIMS_H
#define TESTS_SIM_CLAIMS_H

#include "fs/heal/heal.h"

struct claim {
    enum heal_state state;
    unsigned tolerance;
    unsigned losses; /* The tolerance, less the disks whose damage the volume cannot know of. */
    uint64_t worst;  /* The slots that hold what is closest to being lost. */
};

/* Ask for the status, and fail unless every segment and journal record survives as many losses as
 * it says. If a fault or a crash keeps it from answering, it claims HEAL_FAILED and nothing more.
 */
struct claim claims_check_tolerance(void);

/* Every file that status does not list as lost can be read, unless some damage is still hidden. */
void claims_check_lost_files(void);

/* Run a repair. If it reports success, nothing may be missing. Returns what it did. */
int claims_check_repair(void);

#endif
