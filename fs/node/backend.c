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

#define SAMPLE_ENTRIES 20000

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

bool request_only_counts(struct request *request, const char *name)
{
    if (!request->sample || request->entry_count < SAMPLE_ENTRIES)
        return false;
    if (shard_directory_of_path(name) < 0 || strlen(name) <= strlen("shards/XX/"))
        return false;
    request->len++;
    return true;
}

int shard_directory_of_path(const char *path)
{
    if (strncmp(path, "shards/", strlen("shards/")) != 0)
        return -1;
    const char *digits = path + strlen("shards/");
    if (strspn(digits, "0123456789abcdef") != 2 || (digits[2] != '\0' && digits[2] != '/'))
        return -1;
    return (int)strtoul(digits, NULL, 16);
}
