/* Where a segment's bytes lie in its buffer, once they have been given new places in the segment
 * but have not been copied there. It has no lock. */
#ifndef FS_STORE_MOVES_H
#define FS_STORE_MOVES_H

#include <stddef.h>
#include <stdint.h>

struct move;

/* Starts zeroed. The list covers the segment up to `end`. Later bytes lie at their own offsets. */
struct moves {
    struct move *list;
    size_t count;
    uint64_t end;
};

void moves_clear(struct moves *moves);

/* Let the next `len` bytes be those that `former` has at `start`. */
void moves_add(struct moves *moves, const struct moves *former, uint64_t start, uint64_t len);

/* Let the next `len` bytes be zeros. */
void moves_add_zeros(struct moves *moves, uint64_t len);

/* Copy bytes of the segment out of its buffer. */
void moves_read(const struct moves *moves, const uint8_t *buffer, uint64_t start, uint64_t len,
                uint8_t *out);

#endif
