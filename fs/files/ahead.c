/* Telling sequential readers from others, and how far to fetch ahead of each. A read does not say
 * who asks, so a reader is known only by continuing where an earlier read of the same file ended.
 *
 * A stream's window is kept fetched. Beyond it lies its margin, which is fetched only where that
 * costs no seek, because a request for some window passes by. So requests grow long even if the
 * file's pieces are short, and streams that were written side by side share them. */
#include "fs/base/clock.h"
#include "fs/files/private.h"

/* Several requests of one reader are in flight at once, and overtake each other. So a read
 * continues a stream if it lies this near to its end, on either side. */
#define SLACK_REQUESTS 4
#define SLACK_MIN_BYTES (128 * KIB)

/* Nothing is fetched for a reader until it has read this much in a row. */
#define STREAK_MIN_BYTES (128 * KIB)

/* The window grows with the streak, so a reader that soon stops has wasted little. The streak
 * fades, so a slow reader ties up little memory. */
#define WINDOW_PER_STREAK 8
#define STREAK_HALF_LIFE_MS 1000

#define FIRST_WINDOW_MAX (16 * MIB) /* Until the store has said what suits the file. */

/* The window is refilled in about this many pieces, and not a little at every read. */
#define TOP_UPS_PER_WINDOW 8

/* The margin takes one part in this many of a stream's share of the cache. */
#define MARGIN_FRACTION 4

/* A player reads one burst of the kernel's read-ahead, and rests for longer than anything fetched
 * for it is kept. So after such a rest, this much does not count towards the streak. */
#define BURST_BYTES (4 * MIB)
#define LONG_REST_MS 10000

/* Running streams keep their places against other readers, unless they have more than this many. */
#define KEPT_STREAMS_MAX (STORE_STREAMS * 3 / 4)

static bool is_running(const struct stream *stream, uint64_t now)
{
    return stream->window > 0 && now < stream->used_ms + STORE_STREAM_IDLE_MS;
}

/* The stream whose place a new one takes. */
static struct stream *least_needed(struct files *files, uint64_t now)
{
    struct stream *oldest = files->streams, *oldest_stopped = NULL;
    unsigned running = 0;

    for (struct stream *stream = files->streams; stream < files->streams + STORE_STREAMS;
         stream++) {
        if (stream->used < oldest->used)
            oldest = stream;
        if (is_running(stream, now))
            running++;
        else if (!oldest_stopped || stream->used < oldest_stopped->used)
            oldest_stopped = stream;
    }
    return oldest_stopped && running <= KEPT_STREAMS_MAX ? oldest_stopped : oldest;
}

static unsigned number_of(const struct files *files, const struct stream *stream)
{
    return (unsigned)(stream - files->streams);
}

static void stop_fetching(struct files *files, struct stream *stream)
{
    if (stream->window > 0)
        store_stream_advance(files->store, number_of(files, stream), UINT64_MAX);
    stream->window = 0;
}

/* The stream that a read continues; of several, the one with the longest streak. If there is none,
 * a new one. */
static struct stream *find_stream(struct files *files, uint64_t ino, uint64_t from, uint64_t to,
                                  uint64_t now)
{
    uint64_t slack = max_u64(SLACK_REQUESTS * (to - from), SLACK_MIN_BYTES);
    struct stream *best = NULL;

    for (struct stream *stream = files->streams; stream < files->streams + STORE_STREAMS;
         stream++) {
        bool continues =
            stream->ino == ino && from <= stream->next + slack && stream->next <= to + slack;

        if (continues && (!best || stream->streak > best->streak))
            best = stream;
    }
    if (best)
        return best;

    struct stream *fresh = least_needed(files, now);
    stop_fetching(files, fresh);
    *fresh = (struct stream){
        .ino = ino,
        .began = files->stream_clock + 1,
        .used_ms = now,
        .faded_ms = now,
        /* One large read in the middle of a file proves nothing. */
        .uncounted = from == 0 ? 0 : to - from,
    };
    return fresh;
}

static void advance(struct files *files, struct stream *stream, uint64_t from, uint64_t to,
                    uint64_t now)
{
    uint64_t half_lives = (now - stream->faded_ms) / STREAK_HALF_LIFE_MS;

    stream->streak >>= min_u64(half_lives, 63);
    stream->faded_ms += half_lives * STREAK_HALF_LIFE_MS;
    if (now >= stream->used_ms + STORE_STREAM_IDLE_MS) {
        /* What was fetched for it may be gone, and has to be asked for again. */
        stream->fetched = 0;
        stream->top_up_at = 0;
    }
    if (now >= stream->used_ms + LONG_REST_MS)
        stream->uncounted = BURST_BYTES;

    stream->streak += sub_or_0(to - from, stream->uncounted);
    stream->uncounted = sub_or_0(stream->uncounted, to - from);
    stream->used = ++files->stream_clock;
    stream->used_ms = now;
    stream->next = max_u64(stream->next, to);
}

/* The window that it would have if memory were no object. */
static uint64_t ideal_window(const struct stream *stream)
{
    return min_u64(WINDOW_PER_STREAK * stream->streak,
                   max_u64(stream->advice.window_bytes, FIRST_WINDOW_MAX));
}

/* An equal part of the cache, and what the other streams leave of theirs. */
static uint64_t fair_share(struct files *files, const struct stream *stream, uint64_t now)
{
    uint64_t left = store_ahead_limit(files->store), running = 1;

    for (const struct stream *other = files->streams; other < files->streams + STORE_STREAMS;
         other++)
        if (other != stream && is_running(other, now))
            running++;

    uint64_t equal_part = left / running;
    for (const struct stream *other = files->streams; other < files->streams + STORE_STREAMS;
         other++)
        if (other != stream && is_running(other, now))
            left -= min_u64(equal_part, ideal_window(other) + other->margin);
    return left;
}

static void size_window(struct files *files, struct stream *stream, uint64_t now)
{
    uint64_t share = fair_share(files, stream, now);
    uint64_t for_decoder = min_u64(stream->advice.decoder_bytes, share / 2);
    uint64_t most = share - max_u64(share / MARGIN_FRACTION, for_decoder);

    stream->window = max_u64(min_u64(ideal_window(stream), most), STREAK_MIN_BYTES);
    stream->margin = min_u64(share / MARGIN_FRACTION, stream->window / 2);
}

/* Add what is not fetched yet of the stream's window and margin, from `from` on, as optional. */
static void add_margin(struct files *files, const struct stream *stream, uint64_t from,
                       struct ahead_plan *plan)
{
    struct ahead_range range = {
        .ino = stream->ino,
        .from = max_u64(from, stream->next),
        .to = min_u64(stream->next + stream->window + stream->margin, stream->size),
        .stream = number_of(files, stream),
    };

    if (range.from < range.to)
        plan->margins[plan->margin_count++] = range;
}

static void plan_top_up(struct files *files, struct stream *stream, uint64_t now,
                        struct ahead_plan *plan)
{
    size_window(files, stream, now);
    stream->top_up_at = stream->next + stream->window / TOP_UPS_PER_WINDOW;

    uint64_t from = max_u64(stream->fetched, stream->next);
    uint64_t to = min_u64(stream->next + stream->window, stream->size);
    if (to <= from)
        return;
    stream->fetched = to;
    plan->window = (struct ahead_range){stream->ino, from, to, number_of(files, stream)};
    plan->began = stream->began;
    add_margin(files, stream, to, plan);
    if (!stream->advice.slow_to_start)
        return;
    for (const struct stream *other = files->streams; other < files->streams + STORE_STREAMS;
         other++)
        if (other != stream && is_running(other, now))
            add_margin(files, other, other->fetched, plan);
}

bool ahead_note_read(struct files *files, const struct meta_inode *inode, uint64_t from,
                     uint64_t to, struct ahead_plan *plan)
{
    plan->window = (struct ahead_range){0};
    plan->margin_count = 0;

    /* A file that is read whole leaves nothing to fetch, and should not push a stream out. */
    if (from == 0 && to == inode->size)
        return false;

    mutex_lock(&files->lock);
    uint64_t now = clock_ms();
    struct stream *stream = find_stream(files, inode->ino, from, to, now);
    stream->size = inode->size;
    advance(files, stream, from, to, now);
    if (stream->next >= stream->size)
        stop_fetching(files, stream);
    else if (stream->streak >= STREAK_MIN_BYTES && stream->next >= stream->top_up_at)
        plan_top_up(files, stream, now, plan);
    if (stream->window > 0)
        store_stream_advance(files->store, number_of(files, stream), stream->next);
    mutex_unlock(&files->lock);
    return plan->window.from < plan->window.to;
}

void ahead_note_fetched(struct files *files, const struct ahead_plan *plan, uint64_t reached,
                        struct store_advice advice)
{
    struct stream *stream = &files->streams[plan->window.stream];

    mutex_lock(&files->lock);
    if (stream->began == plan->began) {
        /* A file's segments differ, and the window has to suit the most demanding. */
        stream->advice.window_bytes = max_u64(stream->advice.window_bytes, advice.window_bytes);
        stream->advice.decoder_bytes = max_u64(stream->advice.decoder_bytes, advice.decoder_bytes);
        if (advice.slow_to_start)
            stream->advice.slow_to_start = true;

        /* The rest of the window is asked for again, well before the reader gets there. */
        if (reached < plan->window.to) {
            uint64_t step = max_u64(sub_or_0(reached, stream->next) / 4, STREAK_MIN_BYTES);

            stream->fetched = min_u64(stream->fetched, reached);
            stream->top_up_at = min_u64(stream->top_up_at, stream->next + step);
        }
    }
    mutex_unlock(&files->lock);
}
