#include "fs/base/util.h"

#include "fs/base/log.h"

#include <errno.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

void die(const char *what)
{
    log_error("cannot go on: %s", what);
    abort();
}

static void must(int result, const char *what)
{
    if (result)
        die(what);
}

void *mem_zalloc(size_t count, size_t size)
{
    void *memory = calloc(count ? count : 1, size);
    if (!memory)
        die("out of memory");
    return memory;
}

void *mem_resize(void *old, size_t count, size_t size)
{
    void *memory = reallocarray(old, count ? count : 1, size);
    if (!memory)
        die("out of memory");
    return memory;
}

char *mem_printf(const char *format, ...)
{
    va_list args;
    char *text;

    va_start(args, format);
    int len = vasprintf(&text, format, args);
    va_end(args);
    if (len < 0)
        die("out of memory");
    return text;
}

void *mem_grow(void *array, size_t count, size_t size)
{
    if (array && (count & (count - 1)))
        return array;
    return mem_resize(array, count ? 2 * count : 1, size);
}

void mutex_init(pthread_mutex_t *mutex)
{
    must(pthread_mutex_init(mutex, NULL), "pthread_mutex_init failed");
}

void mutex_lock(pthread_mutex_t *mutex)
{
    must(pthread_mutex_lock(mutex), "pthread_mutex_lock failed");
}

bool mutex_lock_within(pthread_mutex_t *mutex, uint64_t ms)
{
    struct timespec until;

    must(clock_gettime(CLOCK_REALTIME, &until), "clock_gettime failed");
    uint64_t ns = (uint64_t)until.tv_nsec + ms * 1000000;
    until = (struct timespec){until.tv_sec + (time_t)(ns / 1000000000), (long)(ns % 1000000000)};
    int err = pthread_mutex_timedlock(mutex, &until);
    must(err == ETIMEDOUT ? 0 : err, "pthread_mutex_timedlock failed");
    return !err;
}

void mutex_unlock(pthread_mutex_t *mutex)
{
    must(pthread_mutex_unlock(mutex), "pthread_mutex_unlock failed");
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

void cond_wait(pthread_cond_t *cond, pthread_mutex_t *mutex)
{
    must(pthread_cond_wait(cond, mutex), "pthread_cond_wait failed");
}

void cond_wait_ms(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t ms)
{
    struct timespec until;

    must(clock_gettime(CLOCK_MONOTONIC, &until), "clock_gettime failed");
    uint64_t ns = (uint64_t)until.tv_nsec + ms % 1000 * 1000000;
    until.tv_sec += (time_t)(ms / 1000 + ns / 1000000000);
    until.tv_nsec = (long)(ns % 1000000000);
    int result = pthread_cond_clockwait(cond, mutex, CLOCK_MONOTONIC, &until);
    must(result && result != ETIMEDOUT, "pthread_cond_clockwait failed");
}

int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *arg)
{
    sigset_t all, before;

    sigfillset(&all);
    must(pthread_sigmask(SIG_SETMASK, &all, &before), "pthread_sigmask failed");
    int err = -pthread_create(thread, NULL, run, arg);
    must(pthread_sigmask(SIG_SETMASK, &before, NULL), "pthread_sigmask failed");
    if (err)
        return log_errno(err, "cannot start the %s thread", name);
    (void)pthread_setname_np(*thread, name); /* Only a help for top and perf. */
    return 0;
}

void thread_join(pthread_t thread)
{
    must(pthread_join(thread, NULL), "pthread_join failed");
}
