/* Telling sequential readers from others, and how far to fetch ahead of each. A read does not say
 * who asks, so a reader is known only by continuing where an earlier read of the same file ended.
 */
#include "fs/files/private.h"

/* Several requests of one reader are in flight at once, and overtake each other. So a read
 * continues a stream if it lies this near to its end, on either side. */
#define SLACK_REQUESTS 4
#define SLACK_MIN_BYTES (128 * KIB)

/* Nothing is fetched for a reader until it has read this much in a row. */
#define STREAK_MIN_BYTES (128 * KIB)

/* The window that is kept fetched ahead grows with the streak, so a reader that soon stops has
 * wasted little. */
#define WINDOW_PER_STREAK 8

/* The window is refilled in about this many pieces, and not a little at every read. */
#define TOP_UPS_PER_WINDOW 4

/* The stream that a read continues; of several, the one with the longest streak. If there is none,
 * a new one takes the place of the one that was used longest ago. */
static struct stream *find_stream(struct files *files, uint64_t ino, uint64_t from, uint64_t to)
{
    uint64_t slack = max_u64(SLACK_REQUESTS * (to - from), SLACK_MIN_BYTES);
    struct stream *oldest = files->streams, *best = NULL;

    for (size_t i = 0; i < AHEAD_STREAMS; i++) {
        struct stream *stream = &files->streams[i];
        bool continues =
            stream->ino == ino && from <= stream->next + slack && stream->next <= to + slack;

        if (continues && (!best || stream->streak > best->streak))
            best = stream;
        if (stream->used < oldest->used)
            oldest = stream;
    }
    if (best)
        return best;
    *oldest = (struct stream){.ino = ino};
    return oldest;
}

bool ahead_note_read(struct files *files, const struct meta_inode *inode, uint64_t from,
                     uint64_t to, uint64_t *fetch_from, uint64_t *fetch_to)
{
    store_assert_locked(files->store);

    /* A file that is read whole leaves nothing to fetch, and should not push a stream out. */
    if (from == 0 && to == inode->size)
        return false;
    struct stream *stream = find_stream(files, inode->ino, from, to);

    /* One large read in the middle of a file proves nothing, so a stream's first read counts only
     * at the start of the file. */
    if (stream->used || from == 0)
        stream->streak += to - from;
    stream->used = ++files->stream_clock;
    stream->next = max_u64(stream->next, to);
    if (stream->streak < STREAK_MIN_BYTES)
        return false;

    uint64_t window = min_u64(WINDOW_PER_STREAK * stream->streak, STORE_PREFETCH_BYTES);
    *fetch_from = max_u64(stream->fetched, stream->next);
    *fetch_to = min_u64(stream->next + window, inode->size);
    if (*fetch_to <= *fetch_from)
        return false;
    /* A small piece waits until it has grown, unless it is the last of the file. */
    if (*fetch_to < inode->size && *fetch_to - *fetch_from < window / TOP_UPS_PER_WINDOW)
        return false;
    stream->fetched = *fetch_to;
    return true;
}
