/* Real files for the demo: some of the system's own, copied and later compared. */
#ifndef TOOLS_SAMPLE_H
#define TOOLS_SAMPLE_H

#include "fs/heal/heal.h"

/* Starts zeroed. The files keep their paths, below the directory that they are copied to. */
struct sample {
    struct heal_paths files;
    uint64_t bytes;
};

/* Copy up to `bytes`. -ECANCELED if the progress says to stop. */
int sample_copy(struct sample *sample, const char *dir, uint64_t bytes,
                const struct heal_progress *progress);

/* Compare every byte with the originals, past the page cache. */
int sample_verify(const struct sample *sample, const char *dir,
                  const struct heal_progress *progress);

#endif
