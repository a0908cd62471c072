/* Reading and writing. */
#include "fs/base/clock.h"
#include "fs/files/private.h"
#include "meta/extent.h"

#include <errno.h>
#include <stdlib.h>

/* Of a more fragmented window, only the start is fetched ahead. */
#define PREFETCH_RUNS_MAX 1024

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

/* Locked. Where [from, to) lies. For prefetching, holes are left out, and the end may be. */
static int find_runs(struct meta *meta, uint64_t ino, uint64_t from, uint64_t to, bool prefetch,
                     struct runs *runs)
{
    struct meta_extent list[META_EXTENT_BATCH];
    size_t count = META_EXTENT_BATCH;

    while (from < to && count == META_EXTENT_BATCH &&
           !(prefetch && runs->count >= PREFETCH_RUNS_MAX)) {
        int err = meta_extents(meta, ino, from, to, list, META_EXTENT_BATCH, &count);
        if (err)
            return err;
        for (size_t i = 0; i < count; i++) {
            uint64_t start = max_u64(list[i].start, from);
            uint64_t end = min_u64(list[i].start + list[i].length, to);
            if (end <= start || !list[i].segment || (i && list[i].start < from))
                return -EUCLEAN;
            if (!prefetch)
                add_run(runs, 0, 0, start - from);
            add_run(runs, list[i].segment, list[i].segment_start + start - list[i].start,
                    end - start);
            from = end;
        }
    }
    if (!prefetch)
        add_run(runs, 0, 0, to - from);
    return 0;
}

static int try_read(struct files *files, uint64_t ino, uint64_t offset, void *data, size_t len,
                    size_t *done)
{
    struct meta *meta = store_lock(files->store);
    struct runs runs = {0}, ahead = {0};
    struct meta_inode inode;
    uint64_t from, to;

    *done = 0;
    int err = inode_load(meta, ino, &inode);
    if (!err)
        err = inode_check_regular(&inode);
    if (err || offset >= inode.size || !len)
        return change_end(files, meta, err);

    len = min_u64(len, inode.size - offset);
    err = find_runs(meta, ino, offset, offset + len, false, &runs);
    if (!err && ahead_note(files, &inode, offset, offset + len, &from, &to))
        err = find_runs(meta, ino, from, to, true, &ahead);
    err = err ? change_end(files, meta, err)
              : store_read_unlock(files->store, runs.list, runs.count, data);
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

int files_write(struct files *files, uint64_t ino, uint64_t offset, const void *data, size_t len,
                size_t *done)
{
    struct meta_inode inode;
    struct meta *meta;

    *done = 0;
    if (!len || offset >= FILES_SIZE_MAX)
        return len ? -EFBIG : 0;
    len = min_u64(len, FILES_SIZE_MAX - offset);
    int err = change_begin_inode(files, STORE_GROW, len, ino, &meta, &inode);
    if (err)
        return err;

    err = inode_check_regular(&inode);
    while (!err && *done < len) {
        struct store_run run;
        err = store_append(files->store, (const char *)data + *done, len - *done, &run);
        if (!err)
            err = meta_extent_put(
                meta, &inode,
                &(struct meta_extent){ino, offset + *done, run.length, run.segment, run.start});
        if (!err)
            *done += run.length;
    }
    if (*done) {
        inode.size = max_u64(inode.size, offset + *done);
        inode.mtime = inode.ctime = clock_wall();
        err = meta_inode_update(meta, &inode);
    }
    return change_end(files, meta, err);
}
