/* Reading a file's bytes: its extents become runs of segments, for the store to fetch. */
#include "fs/files/private.h"
#include "meta/extent.h"

#include <errno.h>
#include <stdlib.h>

/* Of a more fragmented window, only the start is fetched ahead. */
#define PREFETCH_RUNS_MAX 1024

#define HOLE_SEGMENT 0 /* The store reads a run of this segment as zeros. */

enum run_purpose {
    RUNS_TO_READ,     /* The runs cover the whole range, holes included. */
    RUNS_TO_PREFETCH, /* Holes are left out, and the end may be. */
};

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

/* Add the runs in which [from, to) of a file lies. */
static int find_runs(struct meta *meta, uint64_t ino, uint64_t from, uint64_t to,
                     enum run_purpose purpose, struct runs *runs)
{
    struct meta_extent list[META_EXTENT_BATCH];

    while (from < to) {
        size_t count;

        int err = meta_extents(meta, ino, from, to, list, META_EXTENT_BATCH, &count);
        if (err)
            return err;
        for (size_t i = 0; i < count; i++) {
            const struct meta_extent *extent = &list[i];
            uint64_t start = max_u64(extent->start, from);
            uint64_t end = min_u64(extent->start + extent->length, to);

            /* Only the first extent may begin before `from`. An empty one, one without a segment,
             * or two that overlap, mean damaged rows, which must not be read as data. */
            bool overlaps = i > 0 && extent->start < from;
            if (end <= start || extent->segment == HOLE_SEGMENT || overlaps)
                return -EUCLEAN;
            if (purpose == RUNS_TO_READ)
                add_run(runs, HOLE_SEGMENT, 0, start - from);
            add_run(runs, extent->segment, extent->segment_start + start - extent->start,
                    end - start);
            from = end;
        }
        if (count < META_EXTENT_BATCH)
            break;
        if (purpose == RUNS_TO_PREFETCH && runs->count >= PREFETCH_RUNS_MAX)
            break;
    }
    if (purpose == RUNS_TO_READ)
        add_run(runs, HOLE_SEGMENT, 0, to - from);
    return 0;
}

/* -EAGAIN if the store has waited for silent nodes, and the read should start again. */
static int try_read(struct files *files, uint64_t ino, uint64_t offset, void *data, size_t len,
                    size_t *done)
{
    struct meta *meta = store_lock_to_read(files->store);
    struct runs runs = {0}, ahead = {0};
    struct meta_inode inode;
    uint64_t from, to;

    *done = 0;
    int err = inode_load(meta, ino, &inode);
    if (!err)
        err = inode_check_regular(&inode);
    if (err || offset >= inode.size || !len)
        return operation_end(files, meta, err);

    len = min_u64(len, inode.size - offset);
    err = find_runs(meta, ino, offset, offset + len, RUNS_TO_READ, &runs);
    if (!err && ahead_note_read(files, &inode, offset, offset + len, &from, &to))
        err = find_runs(meta, ino, from, to, RUNS_TO_PREFETCH, &ahead);

    /* Either call unlocks. The store does so itself, so that the runs cannot be reclaimed before it
     * has read them. */
    if (err)
        err = operation_end(files, meta, err);
    else
        err = store_read_unlock(files->store, runs.list, runs.count, data);
    if (!err && ahead.count)
        store_prefetch(files->store, ahead.list, ahead.count);
    if (!err)
        *done = len;
    free(runs.list);
    free(ahead.list);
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
