/* When a row first changes, its key and former values are kept. To make the changeset, each such
 * row is read as it is now and compared. So it does not matter what happened to it in between.
 *
 * changeset.c describes the format. A value is its type and then, for a number, 8 bytes with the
 * highest first, or for a blob or text, its length and bytes. */
#include "meta/recorder.h"

#include <isa-l/crc.h>
#include <stdlib.h>
#include <string.h>

#define TABLES_MAX 32
#define FEWEST_BUCKETS 64
#define UNCHANGED 0 /* The type of a value that an update leaves out. */

/* Bytes that are being written. `failed` sticks, so it is enough to test it at the end. */
struct bytes {
    uint8_t *data;
    size_t len, capacity;
    bool failed;
};

struct changed_row {
    struct changed_row *next, *next_in_bucket;
    uint32_t hash;
    unsigned table;
    bool existed;
    size_t key_len;
    uint8_t values[]; /* Those of its key; and if it existed, all the others that it had. */
};

struct table {
    const char *name;
    unsigned columns, key_columns;
    bool keyed_by_rowid;
    char *select_text; /* Finds a row by its key. */
    sqlite3_stmt *select;
    struct changed_row *first, *last;
};

struct recorder {
    sqlite3 *db;
    bool recording;
    int result; /* Of the first failure in the hook, which has nobody to tell. */
    recorder_listener *listener;
    void *listener_arg;
    struct table tables[TABLES_MAX];
    unsigned table_count;

    struct changed_row **buckets;
    size_t bucket_count, row_count; /* The first is 0 or a power of two. */
    struct bytes row;               /* The one that is being looked at. */
};

static void put_bytes(struct bytes *out, const void *data, size_t len)
{
    if (!out->failed && len > out->capacity - out->len) {
        size_t capacity = 2 * (out->len + len) + 256;
        uint8_t *larger = realloc(out->data, capacity);

        if (larger) {
            out->data = larger;
            out->capacity = capacity;
        } else {
            out->failed = true;
        }
    }
    if (out->failed || !len)
        return;
    memcpy(out->data + out->len, data, len);
    out->len += len;
}

static void put_byte(struct bytes *out, unsigned byte)
{
    put_bytes(out, &(uint8_t){(uint8_t)byte}, 1);
}

/* Seven bits to a byte, the highest first. The top bit says that another byte follows. */
static void put_length(struct bytes *out, uint32_t len)
{
    for (unsigned shift = 28; shift > 0; shift -= 7)
        if (len >> shift)
            put_byte(out, 0x80 | (len >> shift & 0x7f));
    put_byte(out, len & 0x7f);
}

static void put_number(struct bytes *out, int type, uint64_t bits)
{
    uint8_t value[9] = {(uint8_t)type};

    for (unsigned i = 0; i < 8; i++)
        value[1 + i] = (uint8_t)(bits >> (56 - 8 * i));
    put_bytes(out, value, sizeof value);
}

/* We store only integers and blobs, but fsck has to be able to change any row. */
static void put_value(struct bytes *out, sqlite3_value *value)
{
    int type = sqlite3_value_type(value);

    if (type == SQLITE_INTEGER) {
        put_number(out, type, (uint64_t)sqlite3_value_int64(value));
    } else if (type == SQLITE_FLOAT) {
        uint64_t bits;
        memcpy(&bits, &(double){sqlite3_value_double(value)}, sizeof bits);
        put_number(out, type, bits);
    } else if (type == SQLITE_NULL) {
        put_byte(out, SQLITE_NULL);
    } else {
        const void *data = sqlite3_value_blob(value);
        uint32_t len = (uint32_t)sqlite3_value_bytes(value);

        put_byte(out, (unsigned)type);
        put_length(out, len);
        if (data)
            put_bytes(out, data, len);
        else if (len)
            out->failed = true;
    }
}

/* A value that put_value has written. */
struct value {
    const uint8_t *start, *data, *end; /* `data` lies after the type and the length. */
};

static struct value value_at(const uint8_t *start)
{
    const uint8_t *data = start + 1;
    size_t len = 0;

    if (*start == SQLITE_INTEGER || *start == SQLITE_FLOAT) {
        len = 8;
    } else if (*start != SQLITE_NULL) {
        do
            len = len << 7 | (*data & 0x7f);
        while (*data++ & 0x80);
    }
    return (struct value){start, data, data + len};
}

static size_t size_of(struct value value)
{
    return (size_t)(value.end - value.start);
}

static int bind_value(sqlite3_stmt *stmt, int parameter, struct value value)
{
    int len = (int)(value.end - value.data);
    uint64_t bits = 0;
    double real;

    if (*value.start == SQLITE_BLOB)
        return sqlite3_bind_blob(stmt, parameter, value.data, len, SQLITE_STATIC);
    if (*value.start == SQLITE_TEXT)
        return sqlite3_bind_text(stmt, parameter, (const char *)value.data, len, SQLITE_STATIC);
    if (*value.start == SQLITE_NULL)
        return sqlite3_bind_null(stmt, parameter);
    for (int i = 0; i < len; i++)
        bits = bits << 8 | value.data[i];
    if (*value.start == SQLITE_INTEGER)
        return sqlite3_bind_int64(stmt, parameter, (int64_t)bits);
    memcpy(&real, &bits, sizeof real);
    return sqlite3_bind_double(stmt, parameter, real);
}

static struct changed_row **bucket_of(struct recorder *recorder, uint32_t hash)
{
    return &recorder->buckets[hash & (recorder->bucket_count - 1)];
}

static void add_to_bucket(struct recorder *recorder, struct changed_row *row)
{
    struct changed_row **bucket = bucket_of(recorder, row->hash);

    row->next_in_bucket = *bucket;
    *bucket = row;
}

/* Have a bucket for each row, and for one more. */
static int grow_buckets(struct recorder *recorder)
{
    if (recorder->row_count < recorder->bucket_count)
        return SQLITE_OK;
    size_t count = recorder->bucket_count ? 4 * recorder->bucket_count : FEWEST_BUCKETS;
    struct changed_row **buckets = calloc(count, sizeof(struct changed_row *));
    if (!buckets)
        return SQLITE_NOMEM;
    free(recorder->buckets);
    recorder->buckets = buckets;
    recorder->bucket_count = count;
    for (unsigned table = 0; table < recorder->table_count; table++)
        for (struct changed_row *row = recorder->tables[table].first; row; row = row->next)
            add_to_bucket(recorder, row);
    return SQLITE_OK;
}

/* Whether recorder->row is the key of a row that has changed before. */
static bool is_known(struct recorder *recorder, unsigned table, uint32_t hash)
{
    const struct bytes *key = &recorder->row;

    for (struct changed_row *row = *bucket_of(recorder, hash); row; row = row->next_in_bucket)
        if (row->hash == hash && row->table == table && row->key_len == key->len &&
            memcmp(row->values, key->data, key->len) == 0)
            return true;
    return false;
}

/* The two sides of a change, as the hook may ask for them. */
enum side {
    BEFORE,
    AFTER,
};

/* Add columns [from, to) of one side to recorder->row. */
static int put_columns(struct recorder *recorder, enum side side, unsigned from, unsigned to)
{
    for (unsigned column = from; column < to; column++) {
        sqlite3_value *value;

        int result = side == BEFORE ? sqlite3_preupdate_old(recorder->db, (int)column, &value)
                                    : sqlite3_preupdate_new(recorder->db, (int)column, &value);
        if (result != SQLITE_OK)
            return result;
        put_value(&recorder->row, value);
    }
    return recorder->row.failed ? SQLITE_NOMEM : SQLITE_OK;
}

/* Note the row on one side of a change, unless it has changed before. So a row that is first met
 * after a change did not exist. */
static int note_row(struct recorder *recorder, unsigned index, enum side side, int64_t rowid)
{
    struct table *table = &recorder->tables[index];
    struct bytes *values = &recorder->row;

    /* Asking for any column makes SQLite decode the whole row. */
    values->len = 0;
    if (table->keyed_by_rowid)
        put_number(values, SQLITE_INTEGER, (uint64_t)rowid);
    int result = put_columns(recorder, side, table->keyed_by_rowid ? 1 : 0, table->key_columns);
    if (result == SQLITE_OK)
        result = grow_buckets(recorder);
    if (result != SQLITE_OK)
        return result;
    size_t key_len = values->len;
    uint32_t hash = crc32_iscsi(values->data, (int)key_len, index + 1);
    if (is_known(recorder, index, hash))
        return SQLITE_OK;

    if (side == BEFORE)
        result = put_columns(recorder, BEFORE, table->key_columns, table->columns);
    if (result != SQLITE_OK)
        return result;
    struct changed_row *row = malloc(sizeof *row + values->len);
    if (!row)
        return SQLITE_NOMEM;
    *row = (struct changed_row){
        .hash = hash, .table = index, .existed = side == BEFORE, .key_len = key_len};
    memcpy(row->values, values->data, values->len);
    add_to_bucket(recorder, row);
    if (table->first)
        table->last->next = row;
    else
        table->first = row;
    table->last = row;
    recorder->row_count++;
    return SQLITE_OK;
}

/* An update has both sides, since it may change the key. */
static void before_change(void *arg, sqlite3 *db, int operation, const char *database,
                          const char *name, sqlite3_int64 old_rowid, sqlite3_int64 new_rowid)
{
    struct recorder *recorder = arg;
    unsigned table = 0;

    (void)db;
    if (strcmp(database, "main") != 0)
        return;
    if (recorder->listener && recorder->result == SQLITE_OK)
        recorder->result =
            recorder->listener(recorder->listener_arg, name, operation, old_rowid, new_rowid);
    if (!recorder->recording)
        return;
    while (table < recorder->table_count && strcmp(recorder->tables[table].name, name) != 0)
        table++;
    if (table == recorder->table_count)
        return;
    if (recorder->result == SQLITE_OK && operation != SQLITE_INSERT)
        recorder->result = note_row(recorder, table, BEFORE, old_rowid);
    if (recorder->result == SQLITE_OK && operation != SQLITE_DELETE)
        recorder->result = note_row(recorder, table, AFTER, new_rowid);
}

static void drop_first_row(struct table *table)
{
    struct changed_row *row = table->first;

    table->first = row->next;
    free(row);
}

void recorder_pause(struct recorder *recorder)
{
    for (unsigned table = 0; table < recorder->table_count; table++)
        while (recorder->tables[table].first)
            drop_first_row(&recorder->tables[table]);
    free(recorder->buckets);
    recorder->buckets = NULL;
    recorder->bucket_count = recorder->row_count = 0;
    recorder->recording = false;
}

void recorder_start(struct recorder *recorder)
{
    recorder_pause(recorder);
    recorder->recording = true;
}

int recorder_open(sqlite3 *db, struct recorder **out)
{
    *out = calloc(1, sizeof **out);
    if (!*out)
        return SQLITE_NOMEM;
    (*out)->db = db;
    sqlite3_preupdate_hook(db, before_change, *out);
    return SQLITE_OK;
}

void recorder_set_listener(struct recorder *recorder, recorder_listener *listener, void *arg)
{
    recorder->listener = listener;
    recorder->listener_arg = arg;
}

void recorder_close(struct recorder *recorder)
{
    if (!recorder)
        return;
    sqlite3_preupdate_hook(recorder->db, NULL, NULL);
    recorder_pause(recorder);
    for (unsigned table = 0; table < recorder->table_count; table++) {
        (void)sqlite3_finalize(recorder->tables[table].select); /* It repeats an earlier error. */
        sqlite3_free(recorder->tables[table].select_text);
    }
    free(recorder->row.data);
    free(recorder);
}

struct description {
    struct table *table;
    sqlite3_str *select;
    bool first_is_integer;
};

/* Takes a row of PRAGMA table_info: the index, name, type, "not null", default and place in the
 * key. Stops it if the key is not made of the first columns, in their order. */
static int describe_column(void *arg, int count, char **fields, char **names)
{
    struct description *description = arg;
    struct table *table = description->table;

    (void)names;
    if (count < 6 || !fields[1] || !fields[2] || !fields[5])
        return 1;
    unsigned long place = strtoul(fields[5], NULL, 10);
    table->columns++;
    if (!place)
        return 0;
    table->key_columns++;
    if (place == 1)
        description->first_is_integer = sqlite3_stricmp(fields[2], "INTEGER") == 0;
    sqlite3_str_appendf(description->select, " %s \"%w\" = ?", place == 1 ? "WHERE" : "AND",
                        fields[1]);
    return place == table->columns && place == table->key_columns ? 0 : 1;
}

int recorder_add_table(struct recorder *recorder, const char *name)
{
    if (recorder->table_count == TABLES_MAX)
        return SQLITE_INTERNAL;
    struct table *table = &recorder->tables[recorder->table_count++];
    struct description description = {table, sqlite3_str_new(NULL), false};
    char *pragma = sqlite3_mprintf("PRAGMA main.table_info(%Q)", name);

    table->name = name;
    sqlite3_str_appendf(description.select, "SELECT * FROM main.\"%w\"", name);
    int result = pragma ? sqlite3_exec(recorder->db, pragma, describe_column, &description, NULL)
                        : SQLITE_NOMEM;
    sqlite3_free(pragma);
    table->select_text = sqlite3_str_finish(description.select);
    if (result == SQLITE_ABORT || (result == SQLITE_OK && !table->key_columns))
        return SQLITE_CORRUPT;
    if (result != SQLITE_OK)
        return result;

    /* This fails for a table WITHOUT ROWID. */
    bool has_rowid = sqlite3_table_column_metadata(recorder->db, "main", name, "rowid", NULL, NULL,
                                                   NULL, NULL, NULL) == SQLITE_OK;
    table->keyed_by_rowid = has_rowid && table->key_columns == 1 && description.first_is_integer;
    return table->select_text ? SQLITE_OK : SQLITE_NOMEM;
}

/* Put the row's present values in recorder->row, which is left empty if it has gone. */
static int read_row(struct recorder *recorder, struct table *table, const struct changed_row *row)
{
    const uint8_t *key = row->values;
    int result = SQLITE_OK;

    if (!table->select)
        result = sqlite3_prepare_v3(recorder->db, table->select_text, -1, SQLITE_PREPARE_PERSISTENT,
                                    &table->select, NULL);
    for (unsigned column = 0; column < table->key_columns && result == SQLITE_OK; column++) {
        struct value value = value_at(key);
        result = bind_value(table->select, (int)column + 1, value);
        key = value.end;
    }
    if (result != SQLITE_OK)
        return result;

    recorder->row.len = 0;
    if (sqlite3_step(table->select) == SQLITE_ROW)
        for (unsigned column = 0; column < table->columns; column++)
            put_value(&recorder->row, sqlite3_column_value(table->select, (int)column));
    result = sqlite3_reset(table->select); /* It gives the error of the step. */
    return recorder->row.failed ? SQLITE_NOMEM : result;
}

static void put_operation(struct bytes *out, unsigned operation)
{
    put_byte(out, operation);
    put_byte(out, 0); /* No trigger made it. */
}

static size_t size_of_row(const struct table *table, const uint8_t *values)
{
    const uint8_t *end = values;

    for (unsigned column = 0; column < table->columns; column++)
        end = value_at(end).end;
    return (size_t)(end - values);
}

/* One side of an update has the columns that differ. The side before also has the key. */
static void put_side(struct bytes *out, const struct table *table, enum side side,
                     const uint8_t *before, const uint8_t *after)
{
    for (unsigned column = 0; column < table->columns; column++) {
        struct value old = value_at(before), new = value_at(after);
        bool differs =
            size_of(old) != size_of(new) || memcmp(old.start, new.start, size_of(old)) != 0;

        if (side == BEFORE && (differs || column < table->key_columns))
            put_bytes(out, old.start, size_of(old));
        else if (side == AFTER && differs)
            put_bytes(out, new.start, size_of(new));
        else
            put_byte(out, UNCHANGED);
        before = old.end;
        after = new.end;
    }
}

/* Writes nothing if the row is as it was. */
static void put_change(struct bytes *out, const struct table *table, const struct changed_row *row,
                       const struct bytes *now)
{
    size_t old_len = row->existed ? size_of_row(table, row->values) : 0;

    if (old_len == now->len && (!old_len || memcmp(row->values, now->data, old_len) == 0))
        return;
    if (!old_len) {
        put_operation(out, SQLITE_INSERT);
        put_bytes(out, now->data, now->len);
    } else if (!now->len) {
        put_operation(out, SQLITE_DELETE);
        put_bytes(out, row->values, old_len);
    } else {
        put_operation(out, SQLITE_UPDATE);
        put_side(out, table, BEFORE, row->values, now->data);
        put_side(out, table, AFTER, row->values, now->data);
    }
}

static void put_head(struct bytes *out, const struct table *table)
{
    put_byte(out, 'T');
    put_length(out, table->columns);
    for (unsigned column = 0; column < table->columns; column++)
        put_byte(out, column < table->key_columns ? column + 1 : 0);
    put_bytes(out, table->name, strlen(table->name) + 1);
}

static int take_table(struct recorder *recorder, struct table *table, struct bytes *out,
                      int (*between_rows)(void *arg), void *arg)
{
    size_t head_at = out->len;

    put_head(out, table);
    size_t changes_at = out->len;
    while (table->first) {
        int result = read_row(recorder, table, table->first);
        if (result != SQLITE_OK)
            return result;
        put_change(out, table, table->first, &recorder->row);
        drop_first_row(table);
        result = between_rows(arg);
        if (result != SQLITE_OK)
            return result;
    }
    if (out->len == changes_at)
        out->len = head_at;
    return SQLITE_OK;
}

int recorder_take(struct recorder *recorder, int (*between_rows)(void *arg), void *arg,
                  uint8_t **changes, size_t *len)
{
    struct bytes out = {.data = malloc(1), .capacity = 1};
    int result = out.data ? recorder->result : SQLITE_NOMEM;

    recorder->recording = false; /* The buckets are about to lead to rows that have been freed. */
    for (unsigned table = 0; table < recorder->table_count && result == SQLITE_OK; table++)
        if (recorder->tables[table].first)
            result = take_table(recorder, &recorder->tables[table], &out, between_rows, arg);
    recorder_start(recorder);
    if (result == SQLITE_OK && out.failed)
        result = SQLITE_NOMEM;
    if (result != SQLITE_OK) {
        free(out.data);
        return result;
    }
    *changes = out.data;
    *len = out.len;
    return SQLITE_OK;
}
