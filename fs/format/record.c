/* The stored forms of a journal record and of a journal file's name. docs/format.md gives the
 * bytes. A body is built once for a commit, and wrapped anew for each place at which it is
 * tried. */
#include "fs/format/record.h"

#include "fs/base/buf.h"
#include "fs/base/bytes.h"
#include "fs/crypt/cipher.h"
#include "fs/format/frame.h"
#include "fs/format/layout.h"
#include "fs/node/node.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void record_begin(struct writer *out, uint64_t epoch, uint64_t seq, const uint8_t *changes,
                  size_t len)
{
    write_uint(out, 0, 8); /* The file and the offset, for record_wrap to fill in. */
    write_uint(out, 0, 8);
    write_uint(out, epoch, 8);
    write_uint(out, seq, 8);
    write_uint(out, len, 4);
    write_bytes(out, changes, len);
}

void record_add_tail(struct writer *out, uint64_t segment, uint64_t start, const uint8_t *bytes,
                     size_t len)
{
    write_uint(out, RECORD_TAIL, 1);
    write_uint(out, segment, 8);
    write_uint(out, start, 4);
    write_uint(out, len, 4);
    write_bytes(out, bytes, len);
}

void record_add_seal(struct writer *out, const struct segment *segment,
                     const struct frame_table *table)
{
    write_uint(out, RECORD_SEAL, 1);
    segment_write_to(out, segment);
    frame_table_write(out, &segment->framing, table);
}

/* A body starts with its place, which stays clear. */
static struct frame_encryption encryption_at(const struct master_key *key, uint64_t file,
                                             uint64_t offset)
{
    return (struct frame_encryption){key, {CIPHER_RECORD, {file, offset}}, .clear_len = 16};
}

struct slice record_wrap_with(const struct master_key *key, struct writer *body, unsigned format,
                              uint64_t volume, uint64_t file, uint64_t offset)
{
    bytes_store(body->data, file, 8);
    bytes_store(body->data + 8, offset, 8);
    if (!key)
        return frame_wrap(FRAME_RECORD, format, volume, body);
    return frame_wrap_encrypted(FRAME_RECORD, format, volume, body,
                                encryption_at(key, file, offset));
}

struct slice record_wrap(struct writer *body, unsigned format, uint64_t volume, uint64_t file,
                         uint64_t offset)
{
    return record_wrap_with(NULL, body, format, volume, file, offset);
}

bool record_next_entry(struct reader *entries, struct record_entry *out)
{
    if (entries->bad || !entries->left)
        return false;
    uint64_t type = read_uint(entries, 1);
    if (type == RECORD_SEAL) {
        out->type = RECORD_SEAL;
        segment_read_from(entries, &out->segment);
        frame_table_read(entries, &out->segment.framing, out->segment.length, &out->table);
        return !entries->bad;
    }
    out->type = RECORD_TAIL;
    out->segment.id = read_uint(entries, 8);
    out->start = read_uint(entries, 4);
    out->len = read_uint(entries, 4);
    out->bytes = read_bytes(entries, out->len);
    if (type != RECORD_TAIL || !out->segment.id || out->start + out->len > SEGMENT_BYTES_MAX)
        entries->bad = true;
    return !entries->bad;
}

static int decode_plain(struct frame frame, struct record *out)
{
    struct record_entry entry;

    out->format = frame.version;
    out->volume = frame.volume;
    out->padded_len = frame.padded_len;
    out->file = read_uint(&frame.body, 8);
    out->offset = read_uint(&frame.body, 8);
    out->epoch = read_uint(&frame.body, 8);
    out->seq = read_uint(&frame.body, 8);
    out->changes_len = read_uint(&frame.body, 4);
    out->changes = read_bytes(&frame.body, out->changes_len);
    out->entries = frame.body;

    /* Go through the entries now, so that replay never meets a bad one halfway through a record. */
    while (record_next_entry(&frame.body, &entry))
        if (out->format == FORMAT_1 && entry.type == RECORD_SEAL &&
            framing_is_present(&entry.segment.framing))
            return -EBADMSG;
    if (frame.body.bad || !out->seq || out->seq > INT64_MAX)
        return -EBADMSG;
    return 0;
}

int record_decode(const uint8_t *data, size_t len, struct record *out)
{
    struct frame frame;

    return frame_open(FRAME_RECORD, data, len, &frame) ? -EBADMSG : decode_plain(frame, out);
}

int record_decode_with(const struct master_key *key, const uint8_t *data, size_t len,
                       struct record *out, uint8_t **plain)
{
    struct frame frame;

    *plain = NULL;
    if (!key)
        return record_decode(data, len, out);
    if (frame_open(FRAME_RECORD, data, len, &frame))
        return -EBADMSG;
    uint64_t file = read_uint(&frame.body, 8);
    uint64_t offset = read_uint(&frame.body, 8);
    *plain = frame_decrypt(data, encryption_at(key, file, offset), &frame);
    if (*plain && decode_plain(frame, out) == 0)
        return 0;
    free(*plain);
    *plain = NULL;
    return -EBADMSG;
}

void journal_name(uint64_t number, char name[NODE_NAME_BYTES])
{
    snprintf(name, NODE_NAME_BYTES, JOURNAL_PREFIX "%016" PRIx64, number);
}

/* The name is made again from the number, so that only our own spelling is accepted. */
bool journal_parse_name(const char *name, uint64_t *number)
{
    char again[NODE_NAME_BYTES];

    if (strlen(name) < sizeof JOURNAL_PREFIX)
        return false;
    *number = strtoull(name + sizeof JOURNAL_PREFIX - 1, NULL, 16);
    journal_name(*number, again);
    return *number && strcmp(name, again) == 0;
}
