#include "fs/base/pool.h"

#include "fs/base/util.h"

#include <stdlib.h>
#include <sys/queue.h>

struct job {
    void (*run)(void *arg);
    void *arg;
    STAILQ_ENTRY(job) link;
};

struct pool {
    struct mutex lock;
    pthread_cond_t work, idle;
    STAILQ_HEAD(, job) queue;
    unsigned unfinished, thread_count;
    bool closing;
    pthread_t *threads;
};

static void *serve(void *arg)
{
    struct pool *pool = arg;

    mutex_lock(&pool->lock);
    while (!pool->closing || !STAILQ_EMPTY(&pool->queue)) {
        struct job *job = STAILQ_FIRST(&pool->queue);
        if (!job) {
            cond_wait(&pool->work, &pool->lock);
            continue;
        }
        STAILQ_REMOVE_HEAD(&pool->queue, link);
        mutex_unlock(&pool->lock);
        job->run(job->arg);
        free(job);
        mutex_lock(&pool->lock);
        if (--pool->unfinished == 0)
            cond_wake(&pool->idle);
    }
    mutex_unlock(&pool->lock);
    return NULL;
}

int pool_open(const char *name, unsigned threads, struct pool **out)
{
    struct pool *pool = mem_zalloc(1, sizeof *pool);

    mutex_init(&pool->lock, LOCK_POOL);
    cond_init(&pool->work);
    cond_init(&pool->idle);
    STAILQ_INIT(&pool->queue);
    pool->threads = mem_zalloc(threads, sizeof *pool->threads);
    for (; pool->thread_count < threads; pool->thread_count++) {
        int err = thread_start(&pool->threads[pool->thread_count], name, serve, pool);
        if (err) {
            pool_close(pool);
            return err;
        }
    }
    *out = pool;
    return 0;
}

void pool_close(struct pool *pool)
{
    if (!pool)
        return;
    mutex_lock(&pool->lock);
    pool->closing = true;
    cond_wake(&pool->work);
    mutex_unlock(&pool->lock);
    for (unsigned i = 0; i < pool->thread_count; i++)
        thread_join(pool->threads[i]);
    free(pool->threads);
    free(pool);
}

void pool_run(struct pool *pool, void (*job)(void *arg), void *arg)
{
    if (!pool->thread_count) {
        job(arg);
        return;
    }
    struct job *queued = mem_zalloc(1, sizeof *queued);
    queued->run = job;
    queued->arg = arg;
    mutex_lock(&pool->lock);
    STAILQ_INSERT_TAIL(&pool->queue, queued, link);
    pool->unfinished++;
    cond_wake_one(&pool->work);
    mutex_unlock(&pool->lock);
}

void pool_drain(struct pool *pool)
{
    mutex_lock(&pool->lock);
    while (pool->unfinished)
        cond_wait(&pool->idle, &pool->lock);
    mutex_unlock(&pool->lock);
}
