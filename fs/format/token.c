/* A token is the hex digits of a version, the place, and their CRC. */
#include "fs/format/token.h"

#include "fs/base/bytes.h"

#include <stdio.h>
#include <string.h>

#define TOKEN_VERSION 1
#define DIGITS "0123456789abcdef"

enum {
    AT_ID = 1,
    AT_FROM_ID = AT_ID + META_SNAPSHOT_ID_BYTES,
    AT_INO = AT_FROM_ID + META_SNAPSHOT_ID_BYTES,
    AT_OFFSET = AT_INO + 8,
    AT_CRC = AT_OFFSET + 8,
    RAW_BYTES = AT_CRC + 4,
};

_Static_assert(TOKEN_BYTES == 2 * RAW_BYTES + 1, "two digits for each byte");

void token_write(const struct meta_stream_place *place, char out[TOKEN_BYTES])
{
    uint8_t raw[RAW_BYTES] = {TOKEN_VERSION};

    memcpy(raw + AT_ID, place->id, sizeof place->id);
    memcpy(raw + AT_FROM_ID, place->from_id, sizeof place->from_id);
    bytes_store(raw + AT_INO, place->ino, 8);
    bytes_store(raw + AT_OFFSET, place->offset, 8);
    bytes_store(raw + AT_CRC, crc32c(0, raw, AT_CRC), 4);
    for (size_t i = 0; i < RAW_BYTES; i++)
        (void)snprintf(out + 2 * i, 3, "%02x", raw[i]);
}

static unsigned value_of(char digit)
{
    return digit <= '9' ? (unsigned)(digit - '0') : (unsigned)(digit - 'a') + 10;
}

bool token_read(const char *text, struct meta_stream_place *out)
{
    uint8_t raw[RAW_BYTES];

    if (strlen(text) != TOKEN_BYTES - 1 || strspn(text, DIGITS) != TOKEN_BYTES - 1)
        return false;
    for (size_t i = 0; i < RAW_BYTES; i++)
        raw[i] = (uint8_t)(value_of(text[2 * i]) << 4 | value_of(text[2 * i + 1]));
    memcpy(out->id, raw + AT_ID, sizeof out->id);
    memcpy(out->from_id, raw + AT_FROM_ID, sizeof out->from_id);
    out->ino = bytes_load(raw + AT_INO, 8);
    out->offset = bytes_load(raw + AT_OFFSET, 8);
    return raw[0] == TOKEN_VERSION && bytes_load(raw + AT_CRC, 4) == crc32c(0, raw, AT_CRC) &&
           out->ino == meta_live_ino(out->ino) && out->offset <= INT64_MAX;
}
