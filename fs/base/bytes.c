#include "fs/base/bytes.h"

#include "fs/base/util.h"

#include <isa-l/crc.h>
#include <string.h>

uint32_t crc32c(uint32_t crc, const void *data, size_t len)
{
    for (size_t done = 0, part; done < len; done += part) {
        part = min_u64(len - done, 1024 * MIB);
        crc = ~crc32_iscsi((unsigned char *)data + done, (int)part, ~crc);
    }
    return crc;
}

uint64_t bytes_load(const uint8_t *at, unsigned width)
{
    uint64_t value = 0;
    for (unsigned i = 0; i < width; i++)
        value |= (uint64_t)at[i] << 8 * i;
    return value;
}

void bytes_store(uint8_t *at, uint64_t value, unsigned width)
{
    for (unsigned i = 0; i < width; i++)
        at[i] = (uint8_t)(value >> 8 * i);
}

void write_bytes(struct writer *out, const void *data, size_t len)
{
    if (!len)
        return;
    if (len > out->capacity - out->len) {
        out->capacity = max_u64(2 * out->capacity, out->len + len + 256);
        out->data = mem_resize(out->data, out->capacity, 1);
    }
    memcpy(out->data + out->len, data, len);
    out->len += len;
}

void write_uint(struct writer *out, uint64_t value, unsigned width)
{
    uint8_t raw[8];
    bytes_store(raw, value, width);
    write_bytes(out, raw, width);
}

void write_text(struct writer *out, const char *text)
{
    size_t len = strnlen(text, UINT16_MAX);
    write_uint(out, len, 2);
    write_bytes(out, text, len);
}

const uint8_t *read_bytes(struct reader *in, size_t len)
{
    const uint8_t *at = in->data;

    if (in->bad || len > in->left) {
        in->bad = true;
        return NULL;
    }
    in->data += len;
    in->left -= len;
    return at;
}

uint64_t read_uint(struct reader *in, unsigned width)
{
    const uint8_t *at = read_bytes(in, width);
    return at ? bytes_load(at, width) : 0;
}

void read_into(struct reader *in, void *out, size_t len)
{
    const uint8_t *at = read_bytes(in, len);

    if (at)
        memcpy(out, at, len);
    else
        memset(out, 0, len);
}

void read_text(struct reader *in, char *text, size_t size)
{
    size_t len = read_uint(in, 2);
    const uint8_t *at = read_bytes(in, len);

    text[0] = '\0';
    if (!at || len >= size || memchr(at, 0, len)) {
        in->bad = true;
        return;
    }
    memcpy(text, at, len);
    text[len] = '\0';
}
