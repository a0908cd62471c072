/* Chance, time and work queues, linked in place of fs/base's. There is one thread: a queued seal
 * runs when the simulation says so, or when somebody waits for it. */
#include "fs/base/clock.h"
#include "fs/base/pool.h"
#include "fs/base/rng.h"
#include "fs/base/util.h"
#include "tests/sim/refuse.h"

#include <stdlib.h>
#include <string.h>

#define FAULT_PASSES_AFTER_MS 60000
#define WAIT_MS_MAX (UINT64_C(2) * 3600 * 1000)

struct pool {
    bool defers;
};

static struct job {
    void (*run)(void *arg);
    void *arg;
} jobs[1024];
static size_t job_count;
static uint64_t state, now_ms = 1000000;
static uint64_t waited_ms; /* By the volume, since the simulation last moved the clock. */

void chance_seed(uint64_t seed)
{
    state = seed;
    state = rng_u64();
}

/* SplitMix64. */
uint64_t rng_u64(void)
{
    return max_u64(mix_u64(state += UINT64_C(0x9e3779b97f4a7c15)), 1);
}

/* Keys and seeds, which a run with the same seed must repeat too. */
void rng_bytes(void *out, size_t len)
{
    fill_randomly(out, len);
}

uint64_t below(uint64_t limit)
{
    return limit ? rng_u64() % limit : 0;
}

uint64_t up_to(uint64_t limit)
{
    return 1 + below(limit >> below(8));
}

bool one_in(uint64_t odds)
{
    return odds && !below(odds);
}

unsigned any_of(uint64_t set)
{
    for (uint64_t skip = below(bit_count(set)); skip; skip--)
        set &= set - 1;
    return (unsigned)__builtin_ctzll(set);
}

void fill_randomly(uint8_t *data, size_t len)
{
    for (size_t at = 0; at < len; at += 8)
        memcpy(data + at, &(uint64_t){rng_u64()}, min_u64(8, len - at));
}

void fill_as_data(uint8_t *data, size_t len)
{
    fill_randomly(data, len);
    if (len < 64 || one_in(3))
        return;

    uint8_t mask = (uint8_t)low_bits(1 + (unsigned)below(7));
    for (size_t at = one_in(2) ? 0 : below(len); at < len; at++)
        data[at] &= mask;
}

uint64_t clock_ms(void)
{
    return now_ms;
}

uint64_t clock_us(void)
{
    return now_ms * 1000;
}

struct timespec clock_wall(void)
{
    return (struct timespec){(time_t)(now_ms / 1000), (long)(now_ms % 1000) * 1000000};
}

/* A volume that has no way around a hung disk waits for it, as it does for descriptors or
 * memory. No plot can end the fault in the meantime, so it passes by itself. */
void clock_sleep_ms(uint64_t ms)
{
    now_ms += ms;
    waited_ms += ms;
    if (waited_ms > FAULT_PASSES_AFTER_MS) {
        for (struct disk *disk = disks; disk < disks + SLOTS; disk++)
            disk->hung = false;
        host_trouble.odds = 0;
    }
    if (waited_ms > WAIT_MS_MAX)
        fail("the volume has waited for two hours, though no disk is silent");
}

void seams_pass_time(uint64_t ms)
{
    now_ms += ms;
    waited_ms = 0;
}

bool seams_run_job(void)
{
    if (!job_count)
        return false;
    size_t chosen = below(job_count);
    struct job job = jobs[chosen];

    jobs[chosen] = jobs[--job_count];
    job.run(job.arg);
    return true;
}

void seams_run_all_jobs(void)
{
    while (seams_run_job())
        continue;
}

int pool_open(const char *name, unsigned threads, struct pool **out)
{
    if (threads)
        fail("the pool %s asks for threads", name);
    *out = mem_zalloc(1, sizeof **out);
    (*out)->defers = strcmp(name, "seal") == 0;
    return 0;
}

void pool_run(struct pool *pool, void (*job)(void *arg), void *arg)
{
    if (pool->defers && job_count < COUNT_OF(jobs) && !one_in(3))
        jobs[job_count++] = (struct job){job, arg};
    else
        job(arg);
}

void pool_drain(struct pool *pool)
{
    while (pool->defers && seams_run_job())
        continue;
}

void pool_close(struct pool *pool)
{
    if (pool)
        pool_drain(pool);
    free(pool);
}

void __wrap_cond_wait(pthread_cond_t *cond, struct mutex *mutex);

void __wrap_cond_wait(pthread_cond_t *cond, struct mutex *mutex)
{
    (void)cond;
    mutex_unlock(mutex);
    if (!seams_run_job())
        fail("deadlock: waiting, with nothing left to run");
    mutex_lock(mutex);
}
