#include "fs/store/journal_copies.h"

#include "fs/store/frame.h"
#include "fs/store/members.h"
#include "fs/store/record.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define FILE_BYTES_MAX (1024 * MIB) /* Far above any that we write. */

static int by_number(const void *a, const void *b)
{
    const struct journal_listing *x = a, *y = b;
    return (x->number > y->number) - (x->number < y->number);
}

static size_t fold_copies(struct journal_listing *files, size_t count)
{
    size_t kept = 0;

    if (count)
        qsort(files, count, sizeof *files, by_number);
    for (size_t i = 0; i < count; i++) {
        if (!kept || files[kept - 1].number != files[i].number)
            files[kept++] = files[i];
        files[kept - 1].members |= files[i].members;
        files[kept - 1].bytes = max_u64(files[kept - 1].bytes, files[i].bytes);
    }
    return kept;
}

uint64_t journal_list(struct store *store, uint64_t members, struct journal_listing **out,
                      size_t *count)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];
    uint64_t failed = 0, number;

    *out = NULL;
    *count = 0;
    FOR_EACH_BIT (id, members) {
        refs[id] = member_get(store, id);
        ios[id] = refs[id].node ? node_list(refs[id].node, JOURNAL_PREFIX) : NULL;
    }
    FOR_EACH_BIT (id, members) {
        const struct node_entry *entries = NULL;
        size_t listed = 0;
        if (member_wait(store, refs[id], ios[id], MEMBER_READ))
            failed |= BIT(id);
        else
            entries = node_io_entries(ios[id], &listed);
        for (size_t i = 0; i < listed; i++) {
            if (!journal_parse_name(entries[i].name, &number))
                continue;
            *out = mem_grow(*out, *count, sizeof **out);
            (*out)[(*count)++] = (struct journal_listing){number, BIT(id), entries[i].bytes};
        }
        node_io_free(ios[id]);
    }
    *count = fold_copies(*out, *count);
    return failed;
}

/* Returns the members that gave a copy. */
static uint64_t read_copies(struct store *store, uint64_t members, uint64_t number, size_t bytes,
                            struct slice copies[], uint64_t *unreadable)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];
    char name[NODE_NAME_BYTES];
    uint64_t got = 0;

    journal_name(number, name);
    FOR_EACH_BIT (id, members) {
        refs[id] = member_get(store, id);
        copies[id] = (struct slice){buf_new(bytes), 0, bytes};
        ios[id] = refs[id].node ? node_read(refs[id].node, name, 0, copies[id]) : NULL;
    }
    FOR_EACH_BIT (id, members) {
        int err = member_wait(store, refs[id], ios[id], MEMBER_READ);
        if (!err) {
            copies[id].len = node_io_len(ios[id]);
            got |= BIT(id);
        } else {
            *unreadable |= err == -ENOENT ? 0 : BIT(id);
            buf_unref(copies[id].buf);
        }
        node_io_free(ios[id]);
    }
    return got;
}

/* The two sides of a divergence give their files the same names. */
static bool is_kept(struct store *store, const struct record *record)
{
    mutex_lock(&store->state);
    bool kept = record->seq >= store->root.checkpoint_seq &&
                root_covers(&store->root, record->epoch, record->seq);
    mutex_unlock(&store->state);
    return kept;
}

/* A record of another file, misplaced in this one, is not taken for part of it. */
static bool belongs(struct store *store, const struct record *record, uint64_t number, size_t at)
{
    return record->volume == store->volume && record->file == number && record->offset == at;
}

struct slice journal_merge(struct store *store, uint64_t members, uint64_t bytes,
                           struct journal_file *file, uint64_t *unreadable, uint64_t *read_bytes)
{
    struct slice copies[STORE_MAX_NODES];
    size_t size = round_up(max_u64(min_u64(bytes, FILE_BYTES_MAX), 1), BLOCK_BYTES);
    struct slice merged = {buf_new(size), 0, 0};

    *file =
        (struct journal_file){.number = file->number, .checked_at = members_sets(store).attaches};
    uint64_t got = read_copies(store, members, file->number, size, copies, unreadable);
    file->holders = got;
    for (size_t at = 0, step; at < size; at += step) {
        struct record record = {0}, candidate;
        const uint8_t *source = NULL;
        uint64_t having = 0;
        FOR_EACH_BIT (id, got) {
            const uint8_t *data = copies[id].buf->data + at;
            if (at < copies[id].len && !record_decode(data, copies[id].len - at, &candidate) &&
                candidate.padded_len <= copies[id].len - at &&
                belongs(store, &candidate, file->number, at) && is_kept(store, &candidate) &&
                (!source || memcmp(data, source, FRAME_HEAD_BYTES) == 0)) {
                record = candidate;
                source = data;
                having |= BIT(id);
            }
        }
        step = source ? record.padded_len : BLOCK_BYTES;
        if (!source)
            continue;
        file->has_holes |= at > merged.len;
        memset(merged.buf->data + merged.len, 0, at - merged.len);
        memcpy(merged.buf->data + at, source, step);
        file->bytes = merged.len = at + step;
        file->last_seq = record.seq;
        file->holders &= having;
    }
    FOR_EACH_BIT (id, got) {
        *read_bytes += copies[id].len;
        buf_unref(copies[id].buf);
    }
    if (file->has_holes)
        file->holders = 0;
    return merged;
}
