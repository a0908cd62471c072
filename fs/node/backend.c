#include "fs/node/backend.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* A longer gap between two readings of the running clock is taken for a pause. */
#define PAUSE_MS (UINT64_C(4) * RUNNING_CLOCK_TICK_MS)

bool node_error_is_shortage(int err)
{
    return err == -EMFILE || err == -ENFILE || err == -ENOMEM || err == -ENOBUFS;
}

bool node_error_is_denial(int err)
{
    return err == -EACCES;
}

bool error_is_from_disk(int err)
{
    switch (-err) {
    case 0:
    case ENOENT:
    case ENOTDIR:
    case ELOOP:
    case ENOSPC:
    case EDQUOT:
    case EROFS:
    case EBUSY:
    case ETIMEDOUT:
    case ECANCELED:
        return false;
    default:
        return !node_error_is_shortage(err) && !node_error_is_denial(err);
    }
}

uint64_t clock_running_ms(void)
{
    static struct mutex lock = MUTEX_INITIALIZER(LOCK_LEAF);
    static uint64_t last_read_ms, paused_ms;

    mutex_lock(&lock);
    uint64_t now = clock_ms();
    if (last_read_ms && now > last_read_ms + PAUSE_MS)
        paused_ms += now - last_read_ms - RUNNING_CLOCK_TICK_MS;
    last_read_ms = now;
    uint64_t running_ms = now - paused_ms;
    mutex_unlock(&lock);
    return running_ms;
}

int request_fail(struct request *request, int err, const char *format, ...)
{
    char why[512];
    va_list args;

    va_start(args, format);
    vsnprintf(why, sizeof why, format, args);
    va_end(args);
    free(request->why);
    request->why = mem_printf("%s", why);
    return err;
}

int request_errno(struct request *request, int err, const char *step)
{
    char text[128];

    return request_fail(request, err, "cannot %s%s%s: %s", step, request->name[0] ? " " : "",
                        request->name, strerror_r(-err, text, sizeof text));
}

void request_progress(struct request *request)
{
    atomic_store_explicit(&request->progress_ms, clock_running_ms(), memory_order_relaxed);
}

struct node_entry *request_add_entry(struct request *request, const char *name, uint64_t bytes)
{
    request->entries = mem_grow(request->entries, request->entry_count, sizeof *request->entries);

    struct node_entry *entry = &request->entries[request->entry_count++];
    *entry = (struct node_entry){.bytes = bytes};
    memcpy(entry->name, name, strnlen(name, sizeof entry->name - 1));
    return entry;
}
