/* One pass over the segments that need work, the least redundant first: several at once, in batches
 * that yield to the foreground and keep to repair_rate. */
#ifndef FS_HEAL_PASS_H
#define FS_HEAL_PASS_H

#include "fs/heal/plan.h"

struct pass {
    unsigned goals;
    bool verify;    /* Read and check every segment first, in order of id... */
    uint64_t after; /* ...from the first above this. */
    bool resumable; /* Keep the volume's scrub cursor up to date. */
    const char *phase;
    const struct heal_progress *progress;

    uint64_t mended;  /* Segments. */
    uint64_t found;   /* Faults that verifying found and that were not known. */
    uint64_t unfixed; /* Segments whose parity is still wrong. */
    bool checkpointed;
    bool interrupted; /* The members changed, so the work has to be planned again. */
};

/* A segment that cannot be mended is left, as stuck, and is no error. */
int pass_run(struct heal *heal, struct pass *pass);

#endif
