/* Runs a node's requests on threads, so that a disk that hangs blocks none of the callers for
 * longer than the deadline. A job is handed straight to one sleeping thread, the one that worked
 * last, and its waiter sleeps on the job itself: two wake-ups a request, both made with no lock
 * held. There is no watchdog thread. Whoever waits or submits checks the deadline, since nobody
 * else can be misled by a late job. */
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

/* The waiter of an append polls for this long before it sleeps: see spin_until. */
#define SPIN_US 600
#define SPIN_MISSES_MAX 10
#define UNWANTED_POLL_MS 100 /* How often job_wait reads the caller's `unwanted`. */
#define LATE_FAILURES_MAX 32 /* More than can be running at once. */

/* The states of a one-shot event, which is a futex. SLEEPING tells whoever sets it that a system
 * call is needed to wake somebody. */
enum {
    UNSET,
    SLEEPING,
    SET
};

struct worker {
    struct queue *queue;
    struct worker *next, *next_idle; /* In queue.workers, and in queue.idle. */
    pthread_t thread;
    atomic_uint called; /* An event, on which it sleeps while it is idle. */
    struct job *job;    /* Called with none, it exits. */
};

/* The jobs that wait in one lane, oldest first, and how many of its jobs run. */
struct lane_jobs {
    struct job *head, *tail;
    unsigned running;
    atomic_uint limit;
};

struct queue {
    struct queue_owner owner;
    unsigned asleep_after_ms, spin_up_ms;
    bool inline_io;
    atomic_uint refs; /* The owner's, and one for each thread. */

    struct mutex lock; /* Guards the fields from here to late_failure_count. */
    struct lane_jobs lanes[LANE_COUNT];
    struct worker *workers, *idle;
    unsigned running;
    uint64_t sequence;
    bool hung; /* The deadline was missed, and some request of that time is still running. */
    bool hang_unreported; /* For queue_take_hang. */
    bool closing;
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

static struct job *pop(struct lane_jobs *jobs)
{
    struct job *job = jobs->head;

    jobs->head = job->next;
    return job;
}

/* The lane whose first job may start now, or NULL. A job in LANE_ALONE is a barrier: it waits
 * for all that were submitted before it, and all later ones wait for it. */
static struct lane_jobs *ready_lane(struct queue *queue)
{
    assert_held(&queue->lock);

    struct lane_jobs *alone = &queue->lanes[LANE_ALONE];

    if (alone->running)
        return NULL;
    for (struct lane_jobs *jobs = queue->lanes; jobs < alone; jobs++)
        if (jobs->head && jobs->running < jobs->limit &&
            (!alone->head || jobs->head->sequence < alone->head->sequence))
            return jobs;
    return alone->head && !queue->running ? alone : NULL;
}

/* A request is about to use the disk. If that has been idle for long enough to spin down, the
 * time that it takes to start must not count as a hang. */
static void allow_for_spin_up(struct queue *queue)
{
    assert_held(&queue->lock);

    uint64_t now = clock_ms();

    if (queue->asleep_after_ms && now >= queue->last_work_ms + queue->asleep_after_ms)
        queue->spun_up_ms = clock_running_ms() + queue->spin_up_ms;
    queue->last_work_ms = now;
}

static void assign_next_job(struct queue *queue, struct lane_jobs *jobs, struct worker *worker)
{
    assert_held(&queue->lock);

    worker->job = pop(jobs);
    jobs->running++;
    queue->running++;
    /* These two mostly stay in the kernel's caches, and so do not show that the disk is turning. */
    if (worker->job->request.op != OP_PROBE && worker->job->request.op != OP_SUMMARIZE)
        allow_for_spin_up(queue);
    request_progress(&worker->job->request);
}

static void *work(void *arg);

/* Start a thread, and put it on the idle list. */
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

    assert_held(&queue->lock);
    for (;;) {
        struct lane_jobs *jobs = ready_lane(queue);
        if (!jobs)
            break;
        if (!queue->idle && add_worker(queue) != 0)
            break;

        struct worker *worker = queue->idle;
        queue->idle = worker->next_idle;
        assign_next_job(queue, jobs, worker);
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

/* Give the job's waiters -ETIMEDOUT. If it is running, it goes on until the back end returns. */
static void abandon(struct job *job)
{
    job->request.abandoned = true;
    job->err = -ETIMEDOUT;
    event_set(&job->state);
}

/* If a running job has missed the deadline, the queue is hung, and every job fails, whether it
 * runs or waits. Returns in how many milliseconds to check again. */
static uint64_t enforce_deadline(struct queue *queue)
{
    assert_held(&queue->lock);

    if (queue->hung || !queue->running)
        return queue->deadline_ms;

    uint64_t now = clock_running_ms(), oldest = now;
    for (struct worker *worker = queue->workers; worker; worker = worker->next)
        if (worker->job)
            oldest = min_u64(oldest, worker->job->request.progress_ms);
    uint64_t due = max_u64(oldest, queue->spun_up_ms) + queue->deadline_ms;
    if (now < due)
        return due - now;

    queue->hung = true;
    queue->hang_unreported = true;
    for (struct worker *worker = queue->workers; worker; worker = worker->next)
        if (worker->job)
            abandon(worker->job);
    for (unsigned lane = 0; lane < LANE_COUNT; lane++)
        while (queue->lanes[lane].head) {
            struct job *job = pop(&queue->lanes[lane]);

            abandon(job);
            job->release(job);
        }
    return queue->deadline_ms;
}

/* The last reference may be that of a thread that was still hung when the queue was closed. */
static void queue_unref(struct queue *queue)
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

/* The request was abandoned, and has now ended with `err`. If it was a read that the disk
 * failed, keep the object's name for queue_take_late_failure, since nobody waits for the result. */
static void note_late_result(struct queue *queue, const struct request *request, int err)
{
    assert_held(&queue->lock);

    bool disk_failed = err == -ENODEV ? request->disk_failed : error_is_from_disk(err);

    if (request->op == OP_READ && disk_failed && queue->late_failure_count < LATE_FAILURES_MAX)
        memcpy(queue->late_failures[queue->late_failure_count++], request->name, NODE_NAME_BYTES);
}

/* Run the worker's job, and give it the next if one is ready. The worker is idle again before the
 * waiter wakes, so that requests made one after another all stay on one thread. */
static void run_job(struct worker *worker)
{
    struct queue *queue = worker->queue;
    struct job *job = worker->job;
    int err = queue->owner.run(queue->owner.arg, &job->request);

    mutex_lock(&queue->lock);
    bool abandoned = job->request.abandoned;
    if (err == -ETIMEDOUT && !abandoned)
        queue->hang_unreported = true; /* The back end, or a filesystem below it, gave up first. */
    if (abandoned)
        note_late_result(queue, &job->request, err);
    worker->job = NULL;
    queue->lanes[job->lane].running--;
    queue->running--;
    if (queue->running == 0)
        queue->hung = false;

    struct lane_jobs *jobs = ready_lane(queue);
    if (jobs) {
        assign_next_job(queue, jobs, worker);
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
    queue_unref(worker->queue);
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
        queue->lanes[lane].limit = threads[lane];
    queue->lanes[LANE_BACKGROUND_READS].limit = threads[LANE_READS];
    queue->lanes[LANE_BACKGROUND_WRITES].limit = threads[LANE_WRITES];

    int err = queue->inline_io ? 0 : add_worker(queue);
    if (err) {
        queue_unref(queue);
        return err;
    }
    *out = queue;
    return 0;
}

void queue_close(struct queue *queue)
{
    mutex_lock(&queue->lock);
    /* A worker that still has a job may never return, so it is detached and not joined. */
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
    queue_unref(queue);
}

void queue_submit(struct queue *queue, struct job *job)
{
    job->queue = queue;
    mutex_lock(&queue->lock);
    if (queue->inline_io) {
        int err = queue->owner.run(queue->owner.arg, &job->request);

        if (err == -ETIMEDOUT)
            queue->hang_unreported = true;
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

    struct lane_jobs *jobs = &queue->lanes[job->lane];
    job->sequence = queue->sequence++;
    if (jobs->head)
        jobs->tail->next = job;
    else
        jobs->head = job;
    jobs->tail = job;
    dispatch_and_unlock(queue);
}

bool queue_take_hang(struct queue *queue)
{
    mutex_lock(&queue->lock);
    bool unreported = queue->hang_unreported;
    queue->hang_unreported = false;
    mutex_unlock(&queue->lock);
    return unreported;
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

void queue_set_threads(struct queue *queue, enum lane lane, unsigned threads)
{
    queue->lanes[lane].limit = threads;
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
        spin_until(&job->queue->spin, SPIN_US, SPIN_MISSES_MAX, done_after_yielding, job);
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
