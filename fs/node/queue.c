/* A job is handed straight to one sleeping thread, the one that worked last, and its waiter sleeps
 * on the job itself: two wake-ups a request, both made with no lock held. There is no watchdog.
 * Whoever waits or submits looks at the deadline, since nobody else can be misled by a late job. */
#include "fs/node/queue.h"

#include "fs/base/clock.h"
#include "fs/base/spin.h"
#include "fs/base/util.h"
#include "fs/node/running_clock.h"

#include <errno.h>
#include <linux/futex.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define LINGER_US 600
#define LINGER_MISSES_MAX 10
#define UNWANTED_POLL_MS 100
#define LATE_FAILURES_MAX 16 /* More than can be running at once. */

/* A one-shot event. */
enum {
    UNSET,
    SLEEPING,
    SET
};

struct worker {
    struct queue *queue;
    struct worker *next, *next_idle;
    pthread_t thread;
    atomic_uint called;
    struct job *job; /* Called with none, it exits. */
};

struct line {
    struct job *head, *tail;
    unsigned running, limit;
};

struct queue {
    struct queue_owner owner;
    unsigned asleep_after_ms, spin_up_ms;
    bool inline_io;
    atomic_uint refs; /* The owner's, and one for each thread. */

    struct mutex lock;
    struct line lines[LANE_COUNT];
    struct worker *workers, *idle;
    unsigned running;
    uint64_t sequence;
    bool hung, hang_untold, closing;
    uint64_t deadline_ms;
    uint64_t last_work_ms; /* When a request other than a probe last started. */
    uint64_t spun_up_ms;   /* By the running clock. No deadline counts from before this. */
    char late_failures[LATE_FAILURES_MAX][NODE_NAME_BYTES];
    unsigned late_failure_count;

    struct spin spin;
};

static void event_set(atomic_uint *event)
{
    if (atomic_exchange(event, SET) == SLEEPING)
        syscall(SYS_futex, event, FUTEX_WAKE_PRIVATE, INT_MAX, NULL, NULL, 0);
}

/* Whether the event is set. May return early. */
static bool event_wait(atomic_uint *event, const struct timespec *limit)
{
    unsigned seen = UNSET;

    if (atomic_compare_exchange_strong(event, &seen, SLEEPING) || seen == SLEEPING)
        syscall(SYS_futex, event, FUTEX_WAIT_PRIVATE, SLEEPING, limit, NULL, 0);
    return *event == SET;
}

void job_finish(struct job *job, int err)
{
    job->err = err;
    event_set(&job->state);
    job->release(job);
}

static struct job *pop(struct line *line)
{
    struct job *job = line->head;

    line->head = job->next;
    return job;
}

/* The lane whose first job may start now, or NULL. */
static struct line *ready_line(struct queue *queue)
{
    struct line *alone = &queue->lines[LANE_ALONE];

    if (alone->running)
        return NULL;
    for (struct line *line = queue->lines; line < alone; line++)
        if (line->head && line->running < line->limit &&
            (!alone->head || line->head->sequence < alone->head->sequence))
            return line;
    return alone->head && !queue->running ? alone : NULL;
}

static void allow_for_spin_up(struct queue *queue)
{
    uint64_t now = clock_ms();

    if (queue->asleep_after_ms && now >= queue->last_work_ms + queue->asleep_after_ms)
        queue->spun_up_ms = clock_running_ms() + queue->spin_up_ms;
    queue->last_work_ms = now;
}

static void assign(struct queue *queue, struct line *line, struct worker *worker)
{
    worker->job = pop(line);
    line->running++;
    queue->running++;
    if (worker->job->request.op != OP_PROBE)
        allow_for_spin_up(queue);
    request_progress(&worker->job->request);
}

static void *work(void *arg);

static int add_worker(struct queue *queue)
{
    struct worker *worker = mem_zalloc(1, sizeof *worker);

    worker->queue = queue;
    int err = thread_start(&worker->thread, "piggyfs-node", work, worker);
    if (err) {
        free(worker);
        return err;
    }
    queue->refs++;
    worker->next = queue->workers;
    queue->workers = worker;
    worker->next_idle = queue->idle;
    queue->idle = worker;
    return 0;
}

/* Give a thread to every job that may start, and unlock. If no thread can be had, one that is busy
 * takes the job later. */
static void dispatch_and_unlock(struct queue *queue)
{
    struct worker *called = NULL;
    struct line *line;

    while ((line = ready_line(queue)) && (queue->idle || !add_worker(queue))) {
        struct worker *worker = queue->idle;

        queue->idle = worker->next_idle;
        assign(queue, line, worker);
        worker->next_idle = called;
        called = worker;
    }
    mutex_unlock(&queue->lock);
    while (called) {
        struct worker *worker = called;

        called = worker->next_idle;
        event_set(&worker->called);
    }
}

static void abandon(struct job *job)
{
    job->request.abandoned = true;
    job->err = -ETIMEDOUT;
    event_set(&job->state);
}

/* With the lock. Fails every job if one has missed the deadline; returns when to look again. */
static uint64_t enforce_deadline(struct queue *queue)
{
    if (queue->hung || !queue->running)
        return queue->deadline_ms;

    uint64_t now = clock_running_ms(), oldest = now;
    for (struct worker *worker = queue->workers; worker; worker = worker->next)
        if (worker->job)
            oldest = min_u64(oldest, worker->job->request.progress_ms);
    uint64_t due = max_u64(oldest, queue->spun_up_ms) + queue->deadline_ms;
    if (now < due)
        return due - now;

    queue->hung = queue->hang_untold = true;
    for (struct worker *worker = queue->workers; worker; worker = worker->next)
        if (worker->job)
            abandon(worker->job);
    for (unsigned lane = 0; lane < LANE_COUNT; lane++)
        while (queue->lines[lane].head) {
            struct job *job = pop(&queue->lines[lane]);

            abandon(job);
            job->release(job);
        }
    return queue->deadline_ms;
}

static void unref(struct queue *queue)
{
    if (--queue->refs)
        return;
    queue->owner.closed(queue->owner.arg);
    while (queue->workers) {
        struct worker *worker = queue->workers;

        queue->workers = worker->next;
        free(worker);
    }
    mutex_destroy(&queue->lock);
    free(queue);
}

/* With the lock. The request was abandoned, and has now ended with `err`. */
static void note_late_result(struct queue *queue, const struct request *request, int err)
{
    bool disk_failed = err == -ENODEV ? request->disk_failed : error_is_from_disk(err);

    if (request->op == OP_READ && disk_failed && queue->late_failure_count < LATE_FAILURES_MAX)
        memcpy(queue->late_failures[queue->late_failure_count++], request->name, NODE_NAME_BYTES);
}

/* Run the worker's job, and line up its next. The worker is idle again before the waiter wakes, so
 * that requests made one after another all stay on one thread. */
static void run_job(struct worker *worker)
{
    struct queue *queue = worker->queue;
    struct job *job = worker->job;
    int err = queue->owner.run(queue->owner.arg, &job->request);

    mutex_lock(&queue->lock);
    bool abandoned = job->request.abandoned;
    if (err == -ETIMEDOUT && !abandoned)
        queue->hang_untold = true; /* The back end, or a filesystem below it, gave up first. */
    if (abandoned)
        note_late_result(queue, &job->request, err);
    worker->job = NULL;
    queue->lines[job->lane].running--;
    if (!--queue->running)
        queue->hung = false;

    struct line *line = ready_line(queue);
    if (line) {
        assign(queue, line, worker);
    } else if (!queue->closing) {
        worker->called = UNSET;
        worker->next_idle = queue->idle;
        queue->idle = worker;
    }
    dispatch_and_unlock(queue);
    if (abandoned)
        job->release(job);
    else
        job_finish(job, err);
}

static void *work(void *arg)
{
    struct worker *worker = arg;

    for (;;) {
        while (!event_wait(&worker->called, NULL))
            continue;
        if (!worker->job)
            break;
        run_job(worker);
    }
    unref(worker->queue);
    return NULL;
}

int queue_open(struct queue_owner owner, const unsigned threads[LANE_COUNT],
               const struct node_options *options, struct queue **out)
{
    struct queue *queue = mem_zalloc(1, sizeof *queue);

    queue->owner = owner;
    queue->deadline_ms = options->deadline_ms;
    queue->asleep_after_ms = options->asleep_after_ms;
    queue->spin_up_ms = options->spin_up_ms;
    queue->last_work_ms = clock_ms();
    queue->inline_io = options->inline_io;
    queue->refs = 1;
    mutex_init(&queue->lock, LOCK_NODE_QUEUE);
    for (unsigned lane = 0; lane < LANE_COUNT; lane++)
        queue->lines[lane].limit = threads[lane];

    int err = queue->inline_io ? 0 : add_worker(queue);
    if (err) {
        unref(queue);
        return err;
    }
    *out = queue;
    return 0;
}

void queue_close(struct queue *queue)
{
    mutex_lock(&queue->lock);
    queue->closing = true;
    struct worker *idle = queue->idle;
    queue->idle = NULL;
    for (struct worker *worker = queue->workers; worker; worker = worker->next)
        if (worker->job)
            pthread_detach(worker->thread);
    mutex_unlock(&queue->lock);

    for (; idle; idle = idle->next_idle) {
        event_set(&idle->called);
        thread_join(idle->thread);
    }
    unref(queue);
}

void queue_submit(struct queue *queue, struct job *job)
{
    job->queue = queue;
    mutex_lock(&queue->lock);
    if (queue->inline_io) {
        int err = queue->owner.run(queue->owner.arg, &job->request);

        if (err == -ETIMEDOUT)
            queue->hang_untold = true;
        mutex_unlock(&queue->lock);
        job_finish(job, err);
        return;
    }

    enforce_deadline(queue);
    if (queue->hung) {
        mutex_unlock(&queue->lock);
        abandon(job);
        job->release(job);
        return;
    }

    struct line *line = &queue->lines[job->lane];
    job->sequence = queue->sequence++;
    *(line->head ? &line->tail->next : &line->head) = job;
    line->tail = job;
    dispatch_and_unlock(queue);
}

bool queue_take_hang(struct queue *queue)
{
    mutex_lock(&queue->lock);
    bool untold = queue->hang_untold;
    queue->hang_untold = false;
    mutex_unlock(&queue->lock);
    return untold;
}

bool queue_take_late_failure(struct queue *queue, char name[NODE_NAME_BYTES])
{
    mutex_lock(&queue->lock);
    bool any = queue->late_failure_count > 0;
    if (any)
        memcpy(name, queue->late_failures[--queue->late_failure_count], NODE_NAME_BYTES);
    mutex_unlock(&queue->lock);
    return any;
}

void queue_set_deadline(struct queue *queue, uint64_t deadline_ms)
{
    mutex_lock(&queue->lock);
    queue->deadline_ms = deadline_ms;
    mutex_unlock(&queue->lock);
}

bool job_done(const struct job *job)
{
    return job->state == SET;
}

static bool done_after_yielding(void *job)
{
    sched_yield();
    return job_done(job);
}

int job_wait(struct job *job, const atomic_bool *unwanted, uint64_t until_ms)
{
    assert_may_lock(LOCK_ROWS); /* A disk may take seconds, and must not hold up other work. */

    /* On a fast disk, being woken takes a good part of a journal append. */
    if (!job_done(job) && job->request.op == OP_APPEND)
        spin_until(&job->queue->spin, LINGER_US, LINGER_MISSES_MAX, done_after_yielding, job);
    while (!job_done(job)) {
        mutex_lock(&job->queue->lock);
        uint64_t ms = min_u64(enforce_deadline(job->queue), RUNNING_CLOCK_TICK_MS);
        mutex_unlock(&job->queue->lock);
        if (unwanted) {
            job->request.unwanted = *unwanted || clock_ms() > until_ms;
            ms = min_u64(ms, UNWANTED_POLL_MS);
        }
        event_wait(&job->state,
                   &(struct timespec){(time_t)(ms / 1000), (long)(ms % 1000) * 1000000});
    }
    return job->err;
}
