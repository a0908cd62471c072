#include "fs/store/moves.h"

#include "fs/base/util.h"

#include <stdlib.h>
#include <string.h>

#define ZEROS UINT64_MAX

struct move {
    uint64_t start, len; /* In the segment. */
    uint64_t at;         /* In the buffer; or ZEROS. */
};

void moves_clear(struct moves *moves)
{
    free(moves->list);
    *moves = (struct moves){0};
}

/* The first part of a range of the segment that lies together in the buffer. */
static struct move first_part(const struct moves *moves, uint64_t start, uint64_t len)
{
    size_t low = 0, high = moves->count;

    if (start >= moves->end)
        return (struct move){start, len, start};
    while (high - low > 1) {
        size_t middle = low + (high - low) / 2;
        if (moves->list[middle].start <= start)
            low = middle;
        else
            high = middle;
    }

    const struct move *move = &moves->list[low];
    uint64_t skipped = start - move->start;
    return (struct move){start, min_u64(len, move->len - skipped),
                         move->at == ZEROS ? ZEROS : move->at + skipped};
}

static void append(struct moves *moves, uint64_t at, uint64_t len)
{
    struct move *last = moves->count ? &moves->list[moves->count - 1] : NULL;

    if (last && last->at != ZEROS && last->at + last->len == at) {
        last->len += len;
    } else {
        moves->list = mem_grow(moves->list, moves->count, sizeof *moves->list);
        moves->list[moves->count++] = (struct move){moves->end, len, at};
    }
    moves->end += len;
}

void moves_add(struct moves *moves, const struct moves *former, uint64_t start, uint64_t len)
{
    for (uint64_t done = 0; done < len;) {
        struct move part = first_part(former, start + done, len - done);

        append(moves, part.at, part.len);
        done += part.len;
    }
}

void moves_add_zeros(struct moves *moves, uint64_t len)
{
    if (len > 0)
        append(moves, ZEROS, len);
}

void moves_read(const struct moves *moves, const uint8_t *buffer, uint64_t start, uint64_t len,
                uint8_t *out)
{
    for (uint64_t done = 0; done < len;) {
        struct move part = first_part(moves, start + done, len - done);

        if (part.at == ZEROS)
            memset(out + done, 0, part.len);
        else
            memcpy(out + done, buffer + part.at, part.len);
        done += part.len;
    }
}
