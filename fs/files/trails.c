/* Files that were written together lie together, and are often read together, as by a backup. A
 * trail follows a reader from file to file through the segments. Once it has several files, their
 * neighbours are fetched too: a little at first, so that no read waits long for a guess. */
#include "fs/files/private.h"

/* A file continues a trail if it starts this near to where the last one ended, on either side. A
 * directory is not always read in the order in which it was filled. */
#define NEAR_BYTES (512 * KIB)

#define FILES_MIN 4 /* Fewer are near each other by chance. */

#define GUESS_PER_STREAK 8
#define GUESS_MIN_BYTES MIB
#define GUESS_MAX_BYTES (48 * MIB)
#define GUESSES_PER_WINDOW 16

static bool continues(const struct trail *trail, struct store_run run)
{
    if (run.segment == trail->segment)
        return run.start + NEAR_BYTES > trail->next && run.start < trail->next + NEAR_BYTES;
    return run.segment == trail->segment + 1 && run.start < NEAR_BYTES;
}

/* The trail that a file continues which starts with that run, or else a new one. */
static struct trail *find_trail(struct files *files, struct store_run run)
{
    struct trail *oldest = files->trails, *best = NULL;

    for (struct trail *trail = files->trails; trail < files->trails + TRAILS; trail++) {
        if (trail->used && continues(trail, run) && (!best || trail->used > best->used))
            best = trail;
        if (trail->used < oldest->used)
            oldest = trail;
    }
    if (best)
        return best;
    *oldest = (struct trail){0};
    return oldest;
}

/* A file's first run is being read. Returns what to fetch, which may be nothing. */
static struct store_run begin_file(struct files *files, uint64_t ino, struct store_run run)
{
    struct trail *trail = find_trail(files, run);
    bool went_back = run.segment == trail->segment && run.start < trail->next;

    trail->ino = ino;
    trail->segment = run.segment;
    trail->next = run.start + run.length;
    trail->files++;
    trail->used = ++files->stream_clock;
    if (trail->files < FILES_MIN)
        return (struct store_run){0};

    uint64_t length =
        min_u64(max_u64(GUESS_PER_STREAK * trail->streak, GUESS_MIN_BYTES), GUESS_MAX_BYTES);
    uint64_t start = went_back ? run.start / GUESS_MIN_BYTES * GUESS_MIN_BYTES : run.start;
    bool is_behind_guess = run.segment == trail->guess.segment && run.start < trail->guess.start;
    if (trail->streak < trail->guess_again_at && !is_behind_guess)
        return (struct store_run){0};
    trail->guess_again_at = trail->streak + min_u64(length / GUESSES_PER_WINDOW, MIB);
    trail->guess = (struct store_run){run.segment, start, length};
    return trail->guess;
}

/* A file has been read to its end, which is that of `run`. */
static void end_file(struct files *files, const struct meta_inode *inode, struct store_run run)
{
    for (struct trail *trail = files->trails; trail < files->trails + TRAILS; trail++) {
        if (trail->ino != inode->ino)
            continue;
        trail->ino = 0;
        trail->segment = run.segment;
        trail->next = run.start + run.length;
        trail->streak += min_u64(inode->allocated, GUESS_MAX_BYTES);
    }
}

struct store_run trails_note_read(struct files *files, const struct meta_inode *inode,
                                  uint64_t from, uint64_t to, struct store_run first,
                                  struct store_run last)
{
    bool begins = from == 0 && first.segment, ends = to == inode->size && last.segment;
    struct store_run guess = {0};

    if (!begins && !ends)
        return guess;
    mutex_lock(&files->lock);
    if (begins)
        guess = begin_file(files, inode->ino, first);
    if (ends)
        end_file(files, inode, last);
    mutex_unlock(&files->lock);
    return guess;
}
