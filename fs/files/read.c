/* Reading a file's bytes: its extents become runs of segments, for the store to fetch. */
#include "fs/files/private.h"
#include "meta/extent.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

/* Of a more fragmented range, only the start is fetched ahead at one time. The margins of other
 * streams are worth sharing only where their runs are long. */
#define WINDOW_RUNS_MAX 1024
#define SHARED_RUNS_MAX META_EXTENT_BATCH

#define HOLE_SEGMENT 0 /* The store reads a run of this segment as zeros. */

struct runs {
    struct store_run *list;
    size_t count;
};

static void add_run(struct runs *runs, uint64_t segment, uint64_t start, uint64_t length)
{
    if (!length)
        return;
    runs->list = mem_grow(runs->list, runs->count, sizeof *runs->list);
    runs->list[runs->count++] = (struct store_run){segment, start, length};
}

/* Add the runs in which [*from, to) of a file lies, holes included. It stops early, though after a
 * whole batch, once there are `most`. *from moves to where they end. */
static int find_runs(struct meta *meta, uint64_t ino, uint64_t *from, uint64_t to, size_t most,
                     struct runs *runs)
{
    struct meta_extent list[META_EXTENT_BATCH];

    while (*from < to && runs->count < most) {
        size_t count;

        int err = meta_extents(meta, ino, *from, to, list, META_EXTENT_BATCH, &count);
        if (err)
            return err;
        for (size_t i = 0; i < count; i++) {
            const struct meta_extent *extent = &list[i];
            uint64_t start = max_u64(extent->start, *from);
            uint64_t end = min_u64(extent->start + extent->length, to);

            /* Only the first extent may begin before *from. An empty one, one without a segment,
             * or two that overlap, mean damaged rows, which must not be read as data. */
            bool overlaps = i > 0 && extent->start < *from;
            if (end <= start || extent->segment == HOLE_SEGMENT || overlaps)
                return -EUCLEAN;
            add_run(runs, HOLE_SEGMENT, 0, start - *from);
            add_run(runs, extent->segment, extent->segment_start + start - extent->start,
                    end - start);
            *from = end;
        }
        if (count < META_EXTENT_BATCH) {
            add_run(runs, HOLE_SEGMENT, 0, to - *from);
            *from = to;
        }
    }
    return 0;
}

/* Add a range's runs to `ahead`, each like `kind` in all else. Returns where they end. Damaged rows
 * end them too, and fail the read that comes to them. */
static uint64_t add_ahead(struct meta *meta, const struct ahead_range *range, size_t most,
                          struct store_ahead_run kind, struct store_ahead *ahead)
{
    struct runs runs = {0};
    uint64_t reached = range->from;

    (void)find_runs(meta, range->ino, &reached, range->to, most, &runs);
    kind.stream = range->stream;
    kind.position = range->from;
    for (size_t i = 0; i < runs.count; i++) {
        kind.run = runs.list[i];
        if (kind.run.segment != HOLE_SEGMENT) {
            ahead->runs = mem_grow(ahead->runs, ahead->count, sizeof *ahead->runs);
            ahead->runs[ahead->count++] = kind;
        }
        kind.position += kind.run.length;
    }
    free(runs.list);
    return reached;
}

/* Returns how far into the plan's window the runs go. */
static uint64_t find_runs_ahead(struct meta *meta, const struct ahead_plan *plan,
                                struct store_ahead *ahead)
{
    struct store_ahead_run needed = {.optional = false}, optional = {.optional = true};
    uint64_t reached = add_ahead(meta, &plan->window, WINDOW_RUNS_MAX, needed, ahead);

    for (size_t i = 0; i < plan->margin_count && reached == plan->window.to; i++) {
        bool is_own = plan->margins[i].stream == plan->window.stream;

        add_ahead(meta, &plan->margins[i], is_own ? WINDOW_RUNS_MAX : SHARED_RUNS_MAX, optional,
                  ahead);
    }
    return reached;
}

/* Read the runs of [from, to), and fetch what is likely to be read next. The store unlocks, so that
 * the runs cannot be reclaimed before it has read them. */
static int read_runs_unlock(struct files *files, struct meta *meta, const struct meta_inode *inode,
                            uint64_t from, uint64_t to, const struct runs *runs, void *data)
{
    struct store_ahead ahead = {0};
    struct ahead_plan plan;
    uint64_t reached = 0;

    assert(runs->count > 0);
    ahead.neighbours =
        trails_note_read(files, inode, from, to, runs->list[0], runs->list[runs->count - 1]);
    bool tops_up = ahead_note_read(files, inode, from, to, &plan);
    if (tops_up)
        reached = find_runs_ahead(meta, &plan, &ahead);
    int err = store_read_ahead_unlock(files->store, runs->list, runs->count, data, &ahead);
    if (tops_up)
        ahead_note_fetched(files, &plan, min_u64(reached, ahead.no_room_at), ahead.advice);
    free(ahead.runs);
    return err;
}

/* -EAGAIN if the store has waited for silent nodes, and the read should start again. */
static int try_read(struct files *files, uint64_t ino, uint64_t offset, void *data, size_t len,
                    size_t *done)
{
    struct meta *meta = store_lock_to_read(files->store);
    struct runs runs = {0};
    struct meta_inode inode;

    *done = 0;
    int err = inode_load(meta, ino, &inode);
    if (!err)
        err = inode_check_regular(&inode);
    if (err || offset >= inode.size || !len)
        return operation_end(files, meta, err);

    uint64_t reached = offset, end = offset + min_u64(len, inode.size - offset);
    err = find_runs(meta, ino, &reached, end, SIZE_MAX, &runs);
    if (err)
        err = operation_end(files, meta, err);
    else
        err = read_runs_unlock(files, meta, &inode, offset, end, &runs, data);
    if (!err)
        *done = end - offset;
    free(runs.list);
    return err;
}

int files_read(struct files *files, uint64_t ino, uint64_t offset, void *data, size_t len,
               size_t *done)
{
    int err;

    /* While the store waited for silent nodes, the file may have changed or its bytes moved. */
    do
        err = try_read(files, ino, offset, data, len, done);
    while (err == -EAGAIN);
    return err;
}
