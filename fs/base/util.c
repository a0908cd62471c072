/* Allocation that cannot fail, and starting threads. */
#include "fs/base/util.h"

#include "fs/base/log.h"

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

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

/* The capacity is not stored. It doubles, so the array is full just when `count` is a power of two.
 */
void *mem_grow(void *array, size_t count, size_t size)
{
    if (array && (count & (count - 1)))
        return array;
    return mem_resize(array, count ? 2 * count : 1, size);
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
