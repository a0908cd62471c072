#include "fs/store/unsealed.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/place.h"
#include "fs/store/segments.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define EXTENTS_AT_ONCE 256
#define RETRY_MS 10000
#define LOG_AGAIN_MS 60000

struct unsealed *unsealed_find(struct store *store, uint64_t id)
{
    struct unsealed *unsealed = TAILQ_FIRST(&store->unsealed);

    while (unsealed && unsealed->id != id)
        unsealed = TAILQ_NEXT(unsealed, link);
    return unsealed;
}

struct unsealed *unsealed_add(struct store *store, uint64_t id, size_t capacity)
{
    struct unsealed *unsealed = mem_zalloc(1, sizeof *unsealed);

    unsealed->store = store;
    unsealed->id = id;
    unsealed->buf = buf_new(capacity);
    unsealed->capacity = capacity;
    unsealed->state = UNSEALED_FAILED;
    unsealed->refs = 1;
    TAILQ_INSERT_TAIL(&store->unsealed, unsealed, link);
    return unsealed;
}

void unsealed_unref(struct unsealed *unsealed)
{
    if (--unsealed->refs)
        return;
    buf_unref(unsealed->buf);
    free(unsealed);
}

void unsealed_remove(struct store *store, struct unsealed *unsealed)
{
    TAILQ_REMOVE(&store->unsealed, unsealed, link);
    store->unsealed_bytes -= unsealed->len;
    unsealed_unref(unsealed);
}

void unsealed_seal(struct store *store, struct unsealed *unsealed)
{
    if (unsealed == store->open)
        store->open = NULL;
    if (unsealed->state == UNSEALED_OPEN || unsealed->state == UNSEALED_FAILED) {
        unsealed->state = UNSEALED_CLOSED;
        store->seals_waiting = true;
    }
}

void unsealed_retry(struct store *store)
{
    struct unsealed *unsealed;

    if (clock_ms() < store->seal_retry_ms)
        return;
    TAILQ_FOREACH (unsealed, &store->unsealed, link) {
        if (unsealed->state == UNSEALED_FAILED) {
            unsealed_seal(store, unsealed);
            store->seal_retry_ms = clock_ms() + RETRY_MS;
        }
    }
}

static void write_out(void *arg)
{
    struct unsealed *unsealed = arg;
    struct store *store = unsealed->store;
    struct written written;

    int err =
        segments_write(store, unsealed->id, unsealed->buf, unsealed->len, PLACE_ANYHOW, &written);
    mutex_lock(&store->lock);
    if (!err)
        err = segments_install(store, &written, META_SEGMENT_DATA);
    if (err && !unsealed->err && log_is_due(&store->seal_logged_ms, LOG_AGAIN_MS))
        log_errno(err, "cannot write a segment to the nodes, so it stays in memory");
    unsealed->err = err;
    unsealed->state = err ? UNSEALED_FAILED : UNSEALED_DONE;
    if (!err) {
        unsealed->sealed = written.segment;
        unsealed_remove(store, unsealed);
    }
    cond_wake(&store->changed);
    mutex_unlock(&store->lock);
}

struct meta *store_lock(struct store *store)
{
    mutex_lock(&store->lock);
    return store->meta;
}

void store_unlock(struct store *store)
{
    while (store->seals_waiting) {
        struct unsealed *next = TAILQ_FIRST(&store->unsealed);
        while (next && next->state != UNSEALED_CLOSED)
            next = TAILQ_NEXT(next, link);
        store->seals_waiting = next != NULL;
        if (!next)
            break;
        next->state = UNSEALED_WRITING;
        mutex_unlock(&store->lock);
        pool_run(store->sealers, write_out, next);
        mutex_lock(&store->lock);
    }
    mutex_unlock(&store->lock);
}

int unsealed_wait(struct store *store, struct unsealed *unsealed)
{
    while (unsealed->state == UNSEALED_CLOSED || unsealed->state == UNSEALED_WRITING) {
        if (unsealed->state == UNSEALED_WRITING) {
            cond_wait(&store->changed, &store->lock);
        } else {
            store_unlock(store);
            store_lock(store);
        }
    }
    return unsealed->state == UNSEALED_DONE ? 0 : unsealed->err;
}

int unsealed_flush(struct store *store, bool open_too)
{
    struct unsealed **held = NULL, *unsealed;
    size_t count = 0;
    int err = 0;

    TAILQ_FOREACH (unsealed, &store->unsealed, link) {
        if (unsealed == store->open && !open_too)
            continue;
        unsealed_seal(store, unsealed);
        unsealed->refs++;
        held = mem_grow(held, count, sizeof *held);
        held[count++] = unsealed;
    }
    for (size_t i = 0; i < count; i++) {
        int result = unsealed_wait(store, held[i]);
        err = err ? err : result;
        unsealed_unref(held[i]);
    }
    free(held);
    return err;
}

/* Where the last byte that an extent points to ends; 0 if none does. */
static int find_live_end(struct store *store, uint64_t id, uint64_t *end)
{
    struct meta_extent extents[EXTENTS_AT_ONCE], after = {0};
    size_t count = EXTENTS_AT_ONCE;

    *end = 0;
    while (count == EXTENTS_AT_ONCE) {
        int err = meta_segment_extents(store->meta, id, &after, extents, EXTENTS_AT_ONCE, &count);
        if (err)
            return volume_meta_result(store, err);
        for (size_t i = 0; i < count; i++) {
            *end = max_u64(*end, extents[i].segment_start + extents[i].length);
            after = extents[i];
        }
    }
    return 0;
}

/* Returns 1 if it got shorter, or is gone. */
static int shed_one(struct store *store, struct unsealed *unsealed)
{
    uint64_t end;

    int err = find_live_end(store, unsealed->id, &end);
    if (err)
        return err;
    if (end == 0) {
        err = segments_delete(store, unsealed->id);
        if (err)
            return err;
        unsealed_remove(store, unsealed);
        return 1;
    }

    /* Replay brings back all that the journal has, so the segment is never shorter than that. */
    end = max_u64(end, unsealed->journaled);
    if (end >= unsealed->len)
        return 0;
    store->unsealed_bytes -= unsealed->len - end;
    unsealed->len = end;
    return 1;
}

int unsealed_shed(struct store *store)
{
    struct unsealed *next;
    int any = 0;

    for (struct unsealed *unsealed = TAILQ_FIRST(&store->unsealed); unsealed; unsealed = next) {
        next = TAILQ_NEXT(unsealed, link);
        if (unsealed->state != UNSEALED_FAILED)
            continue;
        int shed = shed_one(store, unsealed);
        if (shed < 0)
            return shed;
        if (shed)
            any = 1;
    }
    return any;
}

int unsealed_backdate(struct store *store, uint64_t seq)
{
    struct unsealed *unsealed;
    struct meta_segment row;

    TAILQ_FOREACH (unsealed, &store->unsealed, link) {
        int err = meta_segment_get(store->meta, unsealed->id, &row);
        if (!err && row.born > seq) {
            row.born = seq;
            err = meta_segment_delete(store->meta, row.id);
            if (!err)
                err = meta_segment_insert(store->meta, &row);
        }
        if (err)
            return volume_meta_result(store, err);
    }
    return 0;
}

static int open_segment(struct store *store)
{
    struct meta_segment row = {
        .id = segments_new_id(store), .kind = META_SEGMENT_UNSEALED, .born = store->cut_seq + 1};

    int err = volume_meta_result(store, meta_segment_insert(store->meta, &row));
    if (err)
        return err;
    store->open = unsealed_add(store, row.id, store->segment_bytes);
    store->open->state = UNSEALED_OPEN;
    return 0;
}

int store_append(struct store *store, const void *data, size_t len, struct store_run *out)
{
    int err = store->open ? 0 : open_segment(store);
    if (err)
        return err;

    struct unsealed *open = store->open;
    *out = (struct store_run){open->id, open->len, min_u64(len, open->capacity - open->len)};
    memcpy(open->buf->data + open->len, data, out->length);
    open->len += out->length;
    store->unsealed_bytes += out->length;
    if (open->len == open->capacity)
        unsealed_seal(store, open);
    return 0;
}
