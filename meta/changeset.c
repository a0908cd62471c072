/* A table's head is 'T', its column count, a byte per column that marks the key, and its name. Each
 * change after it is an operation, a flag, and a row of values; an update has the old and the new.
 */
#include "meta/changeset.h"

#include <sqlite3.h>

enum {
    COLUMNS_MAX = 64,
    LENGTH_BYTES_MAX = 4,
    UNCHANGED = 0, /* The type of a value that an update leaves out. */
};

struct cursor {
    const uint8_t *at, *end;
    bool bad;
};

static void skip(struct cursor *in, size_t len)
{
    in->bad |= len > (size_t)(in->end - in->at);
    in->at = in->bad ? in->end : in->at + len;
}

static uint8_t next_byte(struct cursor *in)
{
    uint8_t byte = in->at < in->end ? *in->at : 0;

    skip(in, 1);
    return byte;
}

static size_t next_length(struct cursor *in)
{
    size_t len = 0;

    for (unsigned i = 0; i < LENGTH_BYTES_MAX; i++) {
        uint8_t byte = next_byte(in);
        len = len << 7 | (byte & 0x7f);
        if (!(byte & 0x80))
            return len;
    }
    in->bad = true;
    return 0;
}

/* Returns the set of columns that have a value. */
static uint64_t skip_row(struct cursor *in, unsigned columns)
{
    uint64_t present = 0;

    for (unsigned i = 0; i < columns; i++) {
        uint8_t type = next_byte(in);
        if (type == SQLITE_INTEGER || type == SQLITE_FLOAT)
            skip(in, 8);
        else if (type == SQLITE_TEXT || type == SQLITE_BLOB)
            skip(in, next_length(in));
        else
            in->bad |= type != SQLITE_NULL && type != UNCHANGED;
        present |= (uint64_t)(type != UNCHANGED) << i;
    }
    return present;
}

static unsigned skip_head(struct cursor *in, uint64_t *key)
{
    unsigned columns = next_byte(in);

    *key = 0;
    for (unsigned i = 0; i < columns && i < COLUMNS_MAX; i++)
        *key |= (uint64_t)(next_byte(in) != 0) << i;
    while (next_byte(in))
        continue;
    in->bad |= !*key || columns >= COLUMNS_MAX;
    return columns;
}

bool changeset_well_formed(const uint8_t *changes, size_t len)
{
    if (!len)
        return true;
    struct cursor in = {changes, changes + len, changes[0] != 'T'};
    unsigned columns = 0;
    uint64_t key = 0;

    while (!in.bad && in.at < in.end) {
        uint8_t kind = next_byte(&in);
        if (kind == 'T') {
            columns = skip_head(&in, &key);
            continue;
        }
        skip(&in, 1);
        uint64_t before = skip_row(&in, columns);
        if (kind == SQLITE_UPDATE) {
            uint64_t after = skip_row(&in, columns);
            in.bad |= !after || (after & key) || before != (after | key);
        } else {
            in.bad |= (kind != SQLITE_INSERT && kind != SQLITE_DELETE) ||
                      before != (UINT64_C(1) << columns) - 1;
        }
    }
    return !in.bad;
}
