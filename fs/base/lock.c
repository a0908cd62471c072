#include "fs/base/lock.h"

#include "fs/base/bits.h"
#include "fs/base/die.h"
#include "fs/base/log.h"

#include <errno.h>
#include <time.h>

#define NS_PER_S 1000000000
#define NS_PER_MS 1000000

#ifdef CHECK_LOCKS

/* A thread holds at most one lock of each rank. */
struct held_locks {
    uint64_t ranks;
    const void *of_rank[LOCK_RANK_COUNT];
};

_Static_assert(LOCK_RANK_COUNT <= 64, "the ranks must fit in a set");

static _Thread_local struct held_locks held;

void lock_check_held(const struct mutex *mutex, const char *function)
{
    if (held.of_rank[mutex->rank] == mutex)
        return;
    log_error("%s needs the lock of rank %u", function, mutex->rank);
    die("a lock is not held");
}

void lock_check_order(enum lock_rank rank, const char *function)
{
    uint64_t further_in = held.ranks & ~low_bits(rank);

    if (!further_in)
        return;
    log_error("%s may wait for a lock of rank %u, while one of rank %u is held", function, rank,
              lowest_bit(further_in));
    die("locks are taken out of order");
}

void lock_note_taken(enum lock_rank rank, const void *lock)
{
    if (held.of_rank[rank])
        die("two locks of one rank are held");
    held.ranks |= BIT(rank);
    held.of_rank[rank] = lock;
}

void lock_note_given(enum lock_rank rank, const void *lock)
{
    if (held.of_rank[rank] != lock)
        die("a lock that is not held is given up");
    held.ranks &= ~BIT(rank);
    held.of_rank[rank] = NULL;
}

void lock_run_as_other_thread(void (*work)(void *arg), void *arg)
{
    struct held_locks own = held;

    held = (struct held_locks){0};
    work(arg);
    held = own;
}

#else

void lock_run_as_other_thread(void (*work)(void *arg), void *arg)
{
    work(arg);
}

#endif

static void must(int result, const char *what)
{
    if (result)
        die(what);
}

static struct timespec time_after(clockid_t clock, uint64_t ms)
{
    struct timespec until;

    must(clock_gettime(clock, &until), "clock_gettime failed");
    uint64_t ns = (uint64_t)until.tv_nsec + ms % 1000 * NS_PER_MS;
    until.tv_sec += (time_t)(ms / 1000 + ns / NS_PER_S);
    until.tv_nsec = (long)(ns % NS_PER_S);
    return until;
}

void mutex_init(struct mutex *mutex, enum lock_rank rank)
{
    must(pthread_mutex_init(&mutex->posix, NULL), "pthread_mutex_init failed");
    mutex->rank = rank;
}

void mutex_destroy(struct mutex *mutex)
{
    must(pthread_mutex_destroy(&mutex->posix), "pthread_mutex_destroy failed");
}

void mutex_lock(struct mutex *mutex)
{
    assert_may_lock(mutex->rank);
    must(pthread_mutex_lock(&mutex->posix), "pthread_mutex_lock failed");
    lock_note_taken(mutex->rank, mutex);
}

bool mutex_try_lock(struct mutex *mutex)
{
    int err = pthread_mutex_trylock(&mutex->posix);

    if (err == EBUSY)
        return false;
    must(err, "pthread_mutex_trylock failed");
    lock_note_taken(mutex->rank, mutex);
    return true;
}

bool mutex_lock_within(struct mutex *mutex, uint64_t ms)
{
    struct timespec until = time_after(CLOCK_REALTIME, ms);

    assert_may_lock(mutex->rank);
    int err = pthread_mutex_timedlock(&mutex->posix, &until);
    if (err == ETIMEDOUT)
        return false;
    must(err, "pthread_mutex_timedlock failed");
    lock_note_taken(mutex->rank, mutex);
    return true;
}

void mutex_unlock(struct mutex *mutex)
{
    lock_note_given(mutex->rank, mutex);
    must(pthread_mutex_unlock(&mutex->posix), "pthread_mutex_unlock failed");
}

void cond_init(pthread_cond_t *cond)
{
    must(pthread_cond_init(cond, NULL), "pthread_cond_init failed");
}

void cond_wake(pthread_cond_t *cond)
{
    must(pthread_cond_broadcast(cond), "pthread_cond_broadcast failed");
}

void cond_wake_one(pthread_cond_t *cond)
{
    must(pthread_cond_signal(cond), "pthread_cond_signal failed");
}

/* A wait gives the mutex up and takes it again, so nothing further in may be held meanwhile. */
static void check_may_wait(const struct mutex *mutex)
{
    assert_held(mutex);
    assert_may_lock(mutex->rank + 1);
}

void cond_wait(pthread_cond_t *cond, struct mutex *mutex)
{
    check_may_wait(mutex);
    must(pthread_cond_wait(cond, &mutex->posix), "pthread_cond_wait failed");
}

void cond_wait_ms(pthread_cond_t *cond, struct mutex *mutex, uint64_t ms)
{
    struct timespec until = time_after(CLOCK_MONOTONIC, ms);

    check_may_wait(mutex);
    int err = pthread_cond_clockwait(cond, &mutex->posix, CLOCK_MONOTONIC, &until);
    if (err != ETIMEDOUT)
        must(err, "pthread_cond_clockwait failed");
}
