/* The unit of work is one data shard. Its runs are read in ascending order, and a gap between two
 * is read through where that is quicker than a seek. Several shards are read at once, which keeps
 * several disks at work. Those that are bad are rebuilt afterwards, one at a time,
 * since each rebuild takes a segment's worth of memory. */
#include "fs/heal/sources.h"

#include "fs/base/budget.h"
#include "fs/base/buf.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/engine.h"
#include "fs/heal/private.h"
#include "fs/members/damage.h"
#include "fs/members/seek.h"
#include "fs/node/node.h"
#include "fs/segment/fetch.h"
#include "fs/store/catalog.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define READERS_MAX 8

/* Of one shard. Each is a request, and costs another for its checksums. */
#define STRETCHES_MAX 8

/* A data shard, and the runs that lie in it, wholly or in part. */
struct task {
    size_t source; /* An index into `sources`. */
    unsigned shard;
    const struct source_run *runs;
    size_t count;
    enum {
        TASK_WAITING,
        TASK_DONE,
        TASK_FAILED
    } state;
};

struct reading {
    struct heal *heal;
    uint8_t *buffer;
    sources_stop *should_stop;
    uint64_t gap_bytes;  /* A shorter gap is read through. */
    unsigned disk_share; /* The caller's, as node_set_thread_share has it. */

    struct segment *sources;
    size_t source_count;
    struct task *tasks;
    size_t task_count;
    uint64_t shard_bytes; /* Of the longest shard's file. */

    atomic_size_t next_task;
    atomic_bool stopped;
};

static bool must_stop(struct reading *work)
{
    if (work->should_stop && work->should_stop(work->heal))
        work->stopped = true;
    return work->stopped;
}

static void add_to_task(struct reading *work, unsigned shard, const struct source_run *run)
{
    size_t source = work->source_count - 1;
    struct task *last = work->task_count ? &work->tasks[work->task_count - 1] : NULL;

    if (last && last->source == source && last->shard == shard) {
        last->count++;
        return;
    }
    work->tasks = mem_grow(work->tasks, work->task_count, sizeof *work->tasks);
    work->tasks[work->task_count++] =
        (struct task){.source = source, .shard = shard, .runs = run, .count = 1};
}

/* Make the tasks for the runs of one segment. Returns false if its row is damaged, or too short for
 * them. */
static bool add_source(struct reading *work, const struct source_run *runs, size_t count)
{
    struct segment segment;

    store_lock(work->heal->store);
    int err = catalog_get(work->heal->catalog, runs->segment, &segment);
    store_unlock(work->heal->store);
    if (err)
        return false;
    for (const struct source_run *run = runs; run < runs + count; run++)
        if (!run->len || run->start > segment.length || run->len > segment.length - run->start)
            return false;

    work->sources = mem_grow(work->sources, work->source_count, sizeof segment);
    work->sources[work->source_count++] = segment;
    work->shard_bytes = max_u64(work->shard_bytes, shard_file_bytes(&segment));

    uint64_t payload = shard_payload_bytes(&segment);
    for (const struct source_run *run = runs; run < runs + count; run++)
        for (uint64_t shard = run->start / payload; shard * payload < run->start + run->len;
             shard++)
            add_to_task(work, (unsigned)shard, run);
    return true;
}

/* The part of a run that lies in the task's shard. */
static struct source_run part_in_shard(const struct reading *work, const struct task *task,
                                       const struct source_run *run)
{
    uint64_t payload = shard_payload_bytes(&work->sources[task->source]);
    uint64_t from = max_u64(run->start, task->shard * payload);
    uint64_t to = min_u64(run->start + run->len, (task->shard + 1) * payload);

    return (struct source_run){run->segment, from, to - from, run->copy_start + from - run->start};
}

/* One of the functions of fetch.h. */
typedef int fetcher(struct segment_io *segments, const struct segment *segment, uint64_t start,
                    uint64_t len, uint8_t *out);

/* Read runs `first` to `last` of the task, and all between them, in one go. */
static int read_stretch(struct reading *work, const struct task *task, size_t first, size_t last,
                        fetcher *fetch)
{
    const struct segment *segment = &work->sources[task->source];
    struct source_run front = part_in_shard(work, task, &task->runs[first]);
    struct source_run back = part_in_shard(work, task, &task->runs[last]);
    uint64_t len = back.start + back.len - front.start;

    if (first == last)
        return fetch(work->heal->segments, segment, front.start, len,
                     work->buffer + front.copy_start);
    struct buf *stretch = buf_new(shard_payload_bytes(segment));
    int err = fetch(work->heal->segments, segment, front.start, len, stretch->data);
    for (size_t i = first; i <= last && !err; i++) {
        struct source_run part = part_in_shard(work, task, &task->runs[i]);
        memcpy(work->buffer + part.copy_start, stretch->data + (part.start - front.start),
               part.len);
    }
    buf_unref(stretch);
    return err;
}

/* Gaps of up to `gap_bytes` are read through. A disk that hangs fails all readers at once, and they
 * must not all rebuild. So a task that fails here goes on waiting. */
static void read_shard(struct reading *work, struct task *task, uint64_t gap_bytes)
{
    const struct source_run *runs = task->runs;
    size_t first = 0;

    for (size_t last = 0; last < task->count; last++) {
        if (last + 1 < task->count &&
            runs[last + 1].start - (runs[last].start + runs[last].len) <= gap_bytes)
            continue;
        if (read_stretch(work, task, first, last, fetch_bytes_as_stored))
            return;
        first = last + 1;
    }
    task->state = TASK_DONE;
}

/* Takes the tasks whose shards have no known damage. */
static void run_reader(void *arg)
{
    struct reading *work = arg;

    while (!must_stop(work)) {
        size_t next = work->next_task++;
        if (next >= work->task_count)
            break;
        struct task *task = &work->tasks[next];
        const struct segment *segment = &work->sources[task->source];

        if (!(damage_all(damage_of(work->heal->members, segment)) & BIT(task->shard)))
            read_shard(work, task,
                       max_u64(work->gap_bytes, shard_payload_bytes(segment) / STRETCHES_MAX));
    }
}

static void run_helper(void *arg)
{
    struct reading *work = arg;

    node_set_thread_share(work->disk_share);
    run_reader(work);
}

static void read_shards(struct reading *work)
{
    uint64_t reader_bytes = 2 * work->shard_bytes; /* As it is read, and once it is verified. */
    uint64_t room = sub_or_0(budget_limit(BUDGET_HEALING), budget_held(BUDGET_HEALING));
    uint64_t readers = min_u64(min_u64(READERS_MAX, work->task_count), room / reader_bytes);
    uint64_t helpers = store_options(work->heal->store)->inline_work ? 0 : sub_or_0(readers, 1);
    struct pool *pool = NULL;

    work->disk_share = node_set_thread_share(0);
    node_set_thread_share(work->disk_share);

    /* This thread reads too, and can do it all if no others are to be had. */
    if (helpers > 0 && pool_open("copy", (unsigned)helpers, &pool) != 0)
        helpers = 0;
    budget_take(BUDGET_HEALING, (helpers + 1) * reader_bytes);
    for (uint64_t i = 0; i < helpers; i++)
        pool_run(pool, run_helper, work);
    run_reader(work);
    pool_close(pool);
    budget_give(BUDGET_HEALING, (helpers + 1) * reader_bytes);
}

/* All of its runs are read in one go, so that it is rebuilt only once. */
static void read_bad_shard(struct reading *work, struct task *task)
{
    uint64_t bytes = work->sources[task->source].length;

    budget_take(BUDGET_HEALING, bytes);
    int err = read_stretch(work, task, 0, task->count - 1, fetch_bytes_to_encode);

    /* The lost bytes may all lie between the runs. */
    if (err && task->count > 1) {
        err = 0;
        for (size_t i = 0; i < task->count && !err; i++)
            err = read_stretch(work, task, i, i, fetch_bytes_to_encode);
    }
    task->state = err ? TASK_FAILED : TASK_DONE;
    budget_give(BUDGET_HEALING, bytes);
}

/* NOLINTNEXTLINE(readability-non-const-parameter): the tasks write to `buffer`. */
int sources_read(struct heal *heal, const struct source_run *runs, size_t count, uint8_t *buffer,
                 sources_stop *should_stop, struct map *unread)
{
    struct reading work = {.heal = heal,
                           .buffer = buffer,
                           .should_stop = should_stop,
                           .gap_bytes = 2 * seek_cost_bytes(heal->members)};

    engine_assert_mover(heal);
    for (size_t first = 0, end = 0; first < count; first = end) {
        while (end < count && runs[end].segment == runs[first].segment)
            end++;
        if (!add_source(&work, runs + first, end - first))
            map_set(unread, runs[first].segment, 1);
    }
    if (work.task_count > 0)
        read_shards(&work);
    for (size_t i = 0; i < work.task_count && !must_stop(&work); i++) {
        struct task *task = &work.tasks[i];
        uint64_t id = task->runs->segment;

        if (task->state == TASK_WAITING && !map_get(unread, id))
            read_bad_shard(&work, task);
        if (task->state != TASK_DONE)
            map_set(unread, id, 1);
    }
    free(work.tasks);
    free(work.sources);
    return work.stopped ? -ECANCELED : 0;
}
