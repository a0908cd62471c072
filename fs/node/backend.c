/* What a back end calls while it runs a request: to report a failure, progress, or an entry of a
 * listing. */
#include "fs/node/backend.h"

#include "fs/base/util.h"
#include "fs/node/running_clock.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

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
