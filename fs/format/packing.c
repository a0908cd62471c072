/* Each frame is compressed alone, or stored raw. A segment whose frames are all raw is its plain
 * bytes, and is not copied. */
#include "fs/format/packing.h"

#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/format/compress.h"
#include "fs/format/framing.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

/* The first frame has gained. From here on the stored bytes need a buffer of their own. */
static void leave_plain_buffer(struct packed *packed)
{
    struct buf *own = buf_new(packed->framing.plain_length);

    memcpy(own->data, packed->data->data, packed->length);
    buf_unref(packed->data);
    packed->data = own;
    packed->framing.has_table = true;
}

static void append_frame(struct packed *packed, struct compressor *compressor, const uint8_t *plain,
                         size_t len)
{
    size_t compressed_len;
    const uint8_t *compressed = compress_frame(compressor, plain, len, &compressed_len);

    if (compressed && !packed->framing.has_table)
        leave_plain_buffer(packed);
    if (compressed) {
        memcpy(packed->data->data + packed->length, compressed, compressed_len);
        packed->length += compressed_len;
        return;
    }
    if (packed->framing.has_table)
        memcpy(packed->data->data + packed->length, plain, len);
    packed->length += len;
}

void pack_frames(struct buf *plain, uint64_t length, unsigned level, struct packed *out)
{
    out->data = buf_ref(plain);
    out->length = length;
    out->framing = (struct framing){0};
    if (level == 0)
        return;

    assert(length <= (uint64_t)FRAME_TABLE_ENTRIES_MAX * FRAME_BYTES_MAX);
    out->length = 0;
    out->framing = (struct framing){
        .plain_length = (uint32_t)length,
        .method = COMPRESSION_ZSTD,
        .level = (uint8_t)level,
        .frame_bits = FRAME_BITS_MAX,
    };
    struct compressor *compressor = compressor_new(level);
    for (uint32_t index = 0; index < framing_count(&out->framing); index++) {
        uint64_t start = (uint64_t)index * FRAME_BYTES_MAX;

        append_frame(out, compressor, plain->data + start,
                     min_u64(FRAME_BYTES_MAX, length - start));
        out->table.stored_ends[index] = (uint32_t)out->length;
    }
    compressor_free(compressor);
}

void packed_release(struct packed *packed)
{
    buf_unref(packed->data);
    packed->data = NULL;
}

int unpack_frame(const struct frame_place *place, const uint8_t *stored, uint8_t *plain)
{
    if (!place->compressed) {
        memcpy(plain, stored, place->plain_len);
        return 0;
    }
    return decompress_frame(stored, place->stored_len, plain, place->plain_len) ? 0 : -EBADMSG;
}
