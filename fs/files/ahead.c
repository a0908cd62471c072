/* Telling sequential readers from others, and how far to fetch ahead of each. */
#include "fs/files/private.h"

/* Several requests of one reader are in flight at once, and overtake each other. */
#define SLACK_REQUESTS 4
#define SLACK_MIN_BYTES (128 * KIB)

#define STREAK_MIN_BYTES (128 * KIB)
#define WINDOW_PER_STREAK 8 /* So a reader that soon stops has wasted little. */
#define TOP_UPS_PER_WINDOW 4

static struct stream *find_stream(struct files *files, uint64_t ino, uint64_t from, uint64_t to)
{
    uint64_t slack = max_u64(SLACK_REQUESTS * (to - from), SLACK_MIN_BYTES);
    struct stream *oldest = files->streams, *best = NULL;

    for (struct stream *stream = oldest; stream < files->streams + AHEAD_STREAMS; stream++) {
        if (stream->ino == ino && from <= stream->next + slack && stream->next <= to + slack &&
            (!best || stream->streak > best->streak))
            best = stream;
        if (stream->used < oldest->used)
            oldest = stream;
    }
    if (best)
        return best;
    *oldest = (struct stream){.ino = ino};
    return oldest;
}

bool ahead_note(struct files *files, const struct meta_inode *inode, uint64_t from, uint64_t to,
                uint64_t *fetch_from, uint64_t *fetch_to)
{
    if (from == 0 && to == inode->size)
        return false;
    struct stream *stream = find_stream(files, inode->ino, from, to);

    /* One large read in the middle of a file proves nothing. */
    if (stream->used || from == 0)
        stream->streak += to - from;
    stream->used = ++files->stream_clock;
    stream->next = max_u64(stream->next, to);
    if (stream->streak < STREAK_MIN_BYTES)
        return false;

    uint64_t window = min_u64(WINDOW_PER_STREAK * stream->streak, STORE_PREFETCH_BYTES);
    *fetch_from = max_u64(stream->fetched, stream->next);
    *fetch_to = min_u64(stream->next + window, inode->size);
    if (*fetch_to <= *fetch_from ||
        (*fetch_to < inode->size && *fetch_to - *fetch_from < window / TOP_UPS_PER_WINDOW))
        return false;
    stream->fetched = *fetch_to;
    return true;
}
