/* The unit of work is one data shard. Its runs are read in ascending order, and a gap between two
 * is read through where that is quicker than a seek. Several shards are read at once, which keeps
 * several disks at work. Those that are bad are rebuilt afterwards, one at a time,
 * since each rebuild takes a segment's worth of memory. A frame counts to the shard in which it
 * begins. */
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
#include "fs/segment/plain.h"
#include "fs/store/catalog.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define READERS_MAX 8

/* Of one shard. Each is a request, and costs another for its checksums. */
#define STRETCHES_MAX 8

struct source {
    struct segment segment;
    struct frame_table table;
};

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

    struct source *sources;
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

/* Where the plain bytes begin that count to that shard, or to a later one. */
static uint64_t plain_start_of(const struct source *source, unsigned shard)
{
    return framing_plain_from(&source->segment.framing, &source->table,
                              shard * shard_payload_bytes(&source->segment));
}

/* The part of a run that counts to that shard. It may be empty. */
static struct source_run part_in_shard(const struct source *source, unsigned shard,
                                       const struct source_run *run)
{
    uint64_t from = max_u64(run->start, plain_start_of(source, shard));
    uint64_t to = min_u64(run->start + run->len, plain_start_of(source, shard + 1));

    return (struct source_run){run->segment, from, sub_or_0(to, from),
                               run->copy_start + from - run->start};
}

/* Make the tasks for the runs of one segment. Returns false if its row is damaged, or too short for
 * them. */
static bool add_source(struct reading *work, const struct source_run *runs, size_t count)
{
    work->sources = mem_resize(work->sources, work->source_count + 1, sizeof *work->sources);
    struct source *source = &work->sources[work->source_count];

    store_lock(work->heal->store);
    int err = catalog_get_with_table(work->heal->catalog, runs->segment, &source->segment,
                                     &source->table);
    store_unlock(work->heal->store);
    if (err)
        return false;
    uint64_t length = segment_plain_length(&source->segment);
    for (const struct source_run *run = runs; run < runs + count; run++)
        if (!run->len || run->start > length || run->len > length - run->start)
            return false;

    work->source_count++;
    work->shard_bytes = max_u64(work->shard_bytes, shard_file_bytes(&source->segment));
    for (const struct source_run *run = runs; run < runs + count; run++)
        for (unsigned shard = 0; shard < source->segment.shape.k; shard++)
            if (part_in_shard(source, shard, run).len > 0)
                add_to_task(work, shard, run);
    return true;
}

/* Read runs `first` to `last` of the task, and all between them, in one go. */
static int read_stretch(struct reading *work, const struct task *task, size_t first, size_t last,
                        fetcher *fetch)
{
    const struct source *source = &work->sources[task->source];
    size_t count = last - first + 1;
    struct plain_run *runs = mem_resize(NULL, count, sizeof *runs);

    for (size_t i = 0; i < count; i++) {
        struct source_run part = part_in_shard(source, task->shard, &task->runs[first + i]);
        runs[i] = (struct plain_run){part.start, part.len, work->buffer + part.copy_start};
    }
    int err =
        plain_fetch(work->heal->segments, &source->segment, &source->table, runs, count, fetch);
    free(runs);
    return err;
}

/* How many stored bytes lie between a run and the next. */
static uint64_t gap_after(const struct source *source, const struct source_run *run)
{
    const struct framing *framing = &source->segment.framing;
    struct byte_run end = framing_stored_run(framing, &source->table,
                                             (struct byte_run){run->start + run->len - 1, 1});
    struct byte_run next =
        framing_stored_run(framing, &source->table, (struct byte_run){run[1].start, 1});

    return sub_or_0(next.start, end.start + end.len);
}

/* Gaps of up to `gap_bytes` are read through. A disk that hangs fails all readers at once, and they
 * must not all rebuild. So a task that fails here goes on waiting. */
static void read_shard(struct reading *work, struct task *task, uint64_t gap_bytes)
{
    const struct source *source = &work->sources[task->source];
    size_t first = 0;

    for (size_t last = 0; last < task->count; last++) {
        if (last + 1 < task->count && gap_after(source, &task->runs[last]) <= gap_bytes)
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
        const struct segment *segment = &work->sources[task->source].segment;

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
    uint64_t bytes = work->sources[task->source].segment.length;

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
