/* Checking the form of a changeset that came from a node, before SQLite is given it.
 *
 * A table's head is 'T', its column count, a byte per column that marks the key, and its name. Each
 * change after it is an operation, a flag, and a row of values; an update has the old and the new.
 */
#include "meta/changeset.h"

#include <sqlite3.h>

enum {
    COLUMNS_MAX = 64,
    LENGTH_BYTES_MAX = 4,
    UNCHANGED = 0, /* The type of a value that an update leaves out. */
};

/* `bad` sticks, and reading past the end gives zeros, so it is enough to test it now and then. */
struct cursor {
    const uint8_t *at, *end;
    bool bad;
};

static void skip(struct cursor *in, size_t len)
{
    if (len > (size_t)(in->end - in->at))
        in->bad = true;
    in->at = in->bad ? in->end : in->at + len;
}

static uint8_t next_byte(struct cursor *in)
{
    uint8_t byte = in->at < in->end ? *in->at : 0;

    skip(in, 1);
    return byte;
}

/* Seven bits to a byte, the highest first. The top bit says that another byte follows. */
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
        else if (type != SQLITE_NULL && type != UNCHANGED)
            in->bad = true;
        if (type != UNCHANGED)
            present |= UINT64_C(1) << i;
    }
    return present;
}

/* Returns the set of the columns in the table's key. *table is good only unless `bad` is set. */
static uint64_t read_head(struct cursor *in, struct changeset_table *table)
{
    uint64_t key = 0;

    table->columns = next_byte(in);
    table->key_places = in->at;
    for (unsigned i = 0; i < table->columns && i < COLUMNS_MAX; i++)
        if (next_byte(in) != 0)
            key |= UINT64_C(1) << i;
    /* The name ends with a NUL. */
    table->name = (const char *)in->at;
    while (next_byte(in))
        continue;
    if (!key || table->columns >= COLUMNS_MAX)
        in->bad = true;
    return key;
}

bool changeset_fits(const uint8_t *changes, size_t len, changeset_table_test *test, void *arg)
{
    if (!len)
        return true;
    struct cursor in = {.at = changes, .end = changes + len, .bad = changes[0] != 'T'};
    struct changeset_table table = {0};
    uint64_t key = 0;

    while (!in.bad && in.at < in.end) {
        uint8_t kind = next_byte(&in);
        if (kind == 'T') {
            key = read_head(&in, &table);
            if (!in.bad && test && !test(arg, &table))
                return false;
            continue;
        }
        skip(&in, 1); /* The flag. */
        uint64_t before = skip_row(&in, table.columns);
        if (kind == SQLITE_UPDATE) {
            uint64_t after = skip_row(&in, table.columns);
            /* It changes something, but not the key. The old row has the key and just the columns
             * that change. */
            if (!after || (after & key) || before != (after | key))
                in.bad = true;
        } else if (kind == SQLITE_INSERT || kind == SQLITE_DELETE) {
            uint64_t all_columns = (UINT64_C(1) << table.columns) - 1;
            if (before != all_columns)
                in.bad = true;
        } else {
            in.bad = true;
        }
    }
    return !in.bad;
}

bool changeset_well_formed(const uint8_t *changes, size_t len)
{
    return changeset_fits(changes, len, NULL, NULL);
}
