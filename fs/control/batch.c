/* Gathering a diff's changes in the daemon, and handing them on in the client. */
#include "fs/control/batch.h"

#include "fs/base/util.h"

#include <stdlib.h>
#include <string.h>

/* A socket that is ready for writing has room for this and for the result after it, so a client
 * that is slow to read makes neither send time out. */
#define FULL_BYTES (32 * KIB)
#define FIELD_BYTES 24 /* Of one change, beside its paths. */

void batch_add(struct batch *batch, enum snapshot_change change, const char *path,
               const char *old_path)
{
    batch->changes = mem_grow(batch->changes, batch->count, sizeof *batch->changes);
    batch->changes[batch->count++] = (struct batch_change){
        .change = change,
        .path = mem_printf("%s", path),
        .old_path = old_path ? mem_printf("%s", old_path) : NULL,
    };
    batch->bytes += FIELD_BYTES + strlen(path) + (old_path ? strlen(old_path) : 0);
}

bool batch_is_full(const struct batch *batch)
{
    return batch->bytes >= FULL_BYTES;
}

bool batch_deliver(const struct batch *batch, struct snapshot_change_sink sink)
{
    for (size_t i = 0; i < batch->count; i++) {
        const struct batch_change *one = &batch->changes[i];

        if (!sink.take(sink.arg, one->change, one->path, one->old_path))
            return false;
    }
    return true;
}

void batch_free(struct batch *batch)
{
    for (size_t i = 0; i < batch->count; i++) {
        free(batch->changes[i].path);
        free(batch->changes[i].old_path);
    }
    free(batch->changes);
    *batch = (struct batch){0};
}
