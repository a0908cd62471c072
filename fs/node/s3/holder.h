/* Who holds a lease, told well enough that the same machine can see whether that process lives. */
#ifndef FS_NODE_S3_HOLDER_H
#define FS_NODE_S3_HOLDER_H

#include <stdbool.h>
#include <stddef.h>

#define HOLDER_WORD_BYTES 80

enum holder_field {
    HOLDER_HOST,
    HOLDER_MACHINE, /* A hash of the machine id, which is confidential. */
    HOLDER_BOOT,
    HOLDER_NAMESPACE, /* Of process ids. */
    HOLDER_PID,
    HOLDER_STARTED, /* Tells the process from a later one with its id. */
    HOLDER_TOKEN,   /* Tells one open node of the process from another. */
    HOLDER_SECONDS, /* How long the lease lasts unless it is written again. */
    HOLDER_FIELDS,
};

struct holder {
    char words[HOLDER_FIELDS][HOLDER_WORD_BYTES]; /* "" where not known. */
};

void holder_identify(struct holder *self, unsigned seconds); /* With a new token. */

/* As lines of "name value". No two texts are equal, so neither are their ETags. The caller frees
 * it. */
char *holder_format(const struct holder *holder);
void holder_parse(const void *text, size_t len,
                  struct holder *out); /* Skips what it cannot read. */

/* True only if it is certain: the holder ran on this machine, and has ended. */
bool holder_is_dead(const struct holder *holder, const struct holder *self);

#endif
