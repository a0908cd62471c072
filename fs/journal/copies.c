/* Reading journal files from the members. Any copy may be short or damaged, each in other places,
 * so a file is put together record by record. Nothing here knows the journal's state. */
#include "fs/journal/copies.h"

#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/format/frame.h"
#include "fs/format/layout.h"
#include "fs/format/record.h"
#include "fs/format/shape.h"
#include "fs/members/io.h"
#include "fs/members/keys.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define FILE_BYTES_MAX (1024 * MIB) /* Far above any that we write. */

static int by_number(const void *a, const void *b)
{
    const struct journal_listing *x = a, *y = b;

    if (x->number < y->number)
        return -1;
    return x->number > y->number ? 1 : 0;
}

/* Turn one entry for each copy into one for each file, in order. Returns how many are left. */
static size_t fold_copies(struct journal_listing *files, size_t count)
{
    size_t kept = 0;

    if (count)
        qsort(files, count, sizeof *files, by_number);
    for (size_t i = 0; i < count; i++) {
        if (!kept || files[kept - 1].number != files[i].number)
            files[kept++] = files[i];
        files[kept - 1].slots |= files[i].slots;
        files[kept - 1].bytes = max_u64(files[kept - 1].bytes, files[i].bytes);
        files[kept - 1].shortest_bytes =
            min_u64(files[kept - 1].shortest_bytes, files[i].shortest_bytes);
    }
    return kept;
}

uint64_t copies_list(struct members *members, uint64_t slots, struct journal_listing **out,
                     size_t *count)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];
    uint64_t failed = 0, number;

    *out = NULL;
    *count = 0;
    FOR_EACH_BIT (slot, slots) {
        refs[slot] = member_get(members, slot);
        ios[slot] = refs[slot].node ? node_list(refs[slot].node, JOURNAL_PREFIX) : NULL;
    }
    FOR_EACH_BIT (slot, slots) {
        const struct node_entry *entries = NULL;
        size_t listed = 0;
        if (member_wait(members, refs[slot], ios[slot], MEMBER_READ))
            failed |= BIT(slot);
        else
            entries = node_io_entries(ios[slot], &listed);
        for (size_t i = 0; i < listed; i++) {
            if (!journal_parse_name(entries[i].name, &number))
                continue;
            *out = mem_grow(*out, *count, sizeof **out);
            (*out)[(*count)++] =
                (struct journal_listing){number, BIT(slot), entries[i].bytes, entries[i].bytes};
        }
        node_io_free(ios[slot]);
    }
    *count = fold_copies(*out, *count);
    return failed;
}

/* Read a file from all of `slots` at once. Returns the members that gave a copy, which the caller
 * unrefs. A member that has no such file is not unreadable: it has told us what it holds. */
static uint64_t read_copies(struct members *members, uint64_t slots, uint64_t number, size_t bytes,
                            struct slice copies[], uint64_t *unreadable)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];
    char name[NODE_NAME_BYTES];
    uint64_t got = 0;

    journal_name(number, name);
    FOR_EACH_BIT (slot, slots) {
        refs[slot] = member_get(members, slot);
        copies[slot] = (struct slice){buf_new(bytes), 0, bytes};
        ios[slot] = refs[slot].node ? node_read(refs[slot].node, name, 0, copies[slot]) : NULL;
    }
    FOR_EACH_BIT (slot, slots) {
        int err = member_wait(members, refs[slot], ios[slot], MEMBER_READ);
        if (!err) {
            copies[slot].len = node_io_len(ios[slot]);
            got |= BIT(slot);
        } else {
            if (err != -ENOENT)
                *unreadable |= BIT(slot);
            buf_unref(copies[slot].buf);
        }
        node_io_free(ios[slot]);
    }
    return got;
}

/* Whether the copy has a whole, sound record at `at`, which replay needs. A record of another file
 * or volume, misplaced in this one, has a sound checksum too, so its own word on its place is
 * checked. Only the record's numbers are of use afterwards, and not its pointers. */
static bool decode_needed_record(struct members *members, struct slice copy, uint64_t number,
                                 size_t at, struct record *out)
{
    uint8_t *plain;

    if (at >= copy.len ||
        record_decode_with(members_key(members), copy.buf->data + at, copy.len - at, out, &plain))
        return false;
    free(plain);
    if (out->padded_len > copy.len - at)
        return false;
    if (out->volume != members_volume(members) || out->file != number || out->offset != at)
        return false;
    return members_need_record(members, out->epoch, out->seq);
}

struct slice copies_merge(struct members *members, uint64_t slots, uint64_t bytes,
                          struct journal_file *file, uint64_t *unreadable, uint64_t *read_bytes)
{
    struct slice copies[STORE_MAX_NODES];
    size_t size = round_up(max_u64(min_u64(bytes, FILE_BYTES_MAX), 1), BLOCK_BYTES);
    struct slice merged = {buf_new(size), 0, 0};

    *file =
        (struct journal_file){.number = file->number, .checked_at = members_sets(members).attaches};
    uint64_t got = read_copies(members, slots, file->number, size, copies, unreadable);
    file->holders = got;
    size_t at = 0;
    while (at < size) {
        struct record record = {0}, candidate;
        const uint8_t *source = NULL;
        uint64_t having = 0;
        FOR_EACH_BIT (slot, got) {
            const uint8_t *data = copies[slot].buf->data + at;
            if (!decode_needed_record(members, copies[slot], file->number, at, &candidate))
                continue;
            /* The head holds the checksum, so it tells whether two sound records are the same. */
            if (source && memcmp(data, source, FRAME_HEAD_BYTES) != 0)
                continue;
            record = candidate;
            source = data;
            having |= BIT(slot);
        }
        if (!source) {
            at += BLOCK_BYTES; /* Records start on blocks, and a later one may be sound. */
            continue;
        }
        if (at > merged.len)
            file->has_holes = true;
        memset(merged.buf->data + merged.len, 0, at - merged.len);
        memcpy(merged.buf->data + at, source, record.padded_len);
        at += record.padded_len;
        merged.len = at;
        file->bytes = at;
        file->last_seq = record.seq;
        file->holders &= having;
    }
    FOR_EACH_BIT (slot, got) {
        *read_bytes += copies[slot].len;
        buf_unref(copies[slot].buf);
    }
    if (file->has_holes)
        file->holders = 0;
    return merged;
}
