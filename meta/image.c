/* An image is rows, not pages: it needs no temporary file, leaves out indexes and free pages, and
 * does not carry a damaged page of the volume file into the nodes.
 *
 * Each row is a byte, its table's index plus 1, and then its values. A value is a tag and what that
 * announces, with numbers little-endian. A zero in the place of a row ends the image. */
#include "meta/image.h"

#include "meta/schema.h"
#include "meta/sql.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

enum {
    END_OF_IMAGE = 0,
    NUMBER_BYTES_MAX = 8, /* Tags 0 to 8: an unsigned number of that many bytes. */
    TAG_BLOB = 9,         /* A length of 4 bytes, and then that many bytes. */
    BLOB_BYTES_MAX = 1 << 20,
    ROWS_PER_COMMIT = 100000, /* In loading. A transaction's pages are all held in memory. */
};

struct meta_image {
    sqlite3 *db;
    unsigned format;
};

struct stream {
    int (*sink)(void *arg, const void *data, size_t len);
    int (*source)(void *arg, void *data, size_t len);
    void *arg;
};

/* In place of sql_result, which changes struct meta: an image is written while another thread uses
 * that. */
static int errno_of(int result)
{
    if (result == SQLITE_OK || result == SQLITE_DONE)
        return 0;
    return (result & 0xff) == SQLITE_CORRUPT ? -EUCLEAN : -EIO;
}

int meta_image_open(struct meta *meta, struct meta_image **out)
{
    struct meta_image *image = malloc(sizeof *image);

    if (!image)
        return -ENOMEM;
    image->db = meta->reader;
    image->format = meta->format;
    /* A transaction gets its view of the file at its first query, and not at BEGIN. */
    int err = errno_of(sqlite3_exec(image->db, "BEGIN; SELECT seq FROM local", NULL, NULL, NULL));
    if (err)
        meta_image_close(image);
    else
        *out = image;
    return err;
}

void meta_image_close(struct meta_image *image)
{
    (void)sqlite3_exec(image->db, "ROLLBACK", NULL, NULL, NULL); /* It only read. */
    free(image);
}

void meta_image_interrupt(struct meta_image *image)
{
    sqlite3_interrupt(image->db);
}

static int write_value(const struct stream *out, sqlite3_stmt *row, int column)
{
    int type = sqlite3_column_type(row, column);
    uint8_t head[1 + NUMBER_BYTES_MAX] = {0};

    if (type == SQLITE_INTEGER) {
        uint8_t bytes = 0;

        for (uint64_t value = sql_u64(row, column); value; value >>= 8) {
            head[1 + bytes] = (uint8_t)value;
            bytes++;
        }
        head[0] = bytes;
        return out->sink(out->arg, head, 1 + (size_t)bytes);
    }
    const void *blob = sqlite3_column_blob(row, column);
    size_t len = (size_t)sqlite3_column_bytes(row, column);
    if (type != SQLITE_BLOB || len > BLOB_BYTES_MAX)
        return -EUCLEAN;
    head[0] = TAG_BLOB;
    for (unsigned i = 0; i < 4; i++)
        head[1 + i] = (uint8_t)(len >> 8 * i);
    int err = out->sink(out->arg, head, 5);
    return err || !len ? err : out->sink(out->arg, blob, len);
}

static int select_all(sqlite3 *db, unsigned table, sqlite3_stmt **out)
{
    char *text = sqlite3_mprintf("SELECT * FROM %s NOT INDEXED", schema_tables[table].name);
    int result = text ? sqlite3_prepare_v2(db, text, -1, out, NULL) : SQLITE_NOMEM;

    sqlite3_free(text);
    return result;
}

static int write_table(sqlite3 *db, unsigned table, const struct stream *out)
{
    sqlite3_stmt *rows = NULL;
    uint8_t tag = (uint8_t)(table + 1);
    int err = errno_of(select_all(db, table, &rows)), result = SQLITE_OK;

    while (!err) {
        result = sqlite3_step(rows);
        if (result != SQLITE_ROW)
            break;
        err = out->sink(out->arg, &tag, 1);
        for (int column = 0; column < sqlite3_column_count(rows) && !err; column++)
            err = write_value(out, rows, column);
    }
    (void)sqlite3_finalize(rows); /* It repeats the result of the last step. */
    return err ? err : errno_of(result);
}

static int take_check_verdict(void *arg, int count, char **values, char **names)
{
    (void)names;
    *(bool *)arg = count == 1 && values[0] && sqlite3_stricmp(values[0], "ok") == 0;
    return 0;
}

int meta_image_write(struct meta_image *image, int (*sink)(void *arg, const void *data, size_t len),
                     void *arg)
{
    struct stream out = {.sink = sink, .arg = arg};
    uint8_t end = END_OF_IMAGE;
    bool sound = false;

    /* This image is about to replace a good one, so it must not be made from a damaged file. */
    int err = errno_of(
        sqlite3_exec(image->db, "PRAGMA quick_check(1)", take_check_verdict, &sound, NULL));
    if (!err && !sound)
        err = -EUCLEAN;
    for (unsigned table = 0; table < schema_table_count && !err; table++)
        if (schema_columns(table, image->format))
            err = write_table(image->db, table, &out);
    return err ? err : sink(arg, &end, 1);
}

static int malformed(struct meta *meta)
{
    return sql_refuse(meta, -EBADMSG, "the checkpoint is malformed");
}

static int load_value(struct meta *meta, const struct stream *in, sqlite3_stmt *insert, int at)
{
    uint8_t tag, raw[NUMBER_BYTES_MAX] = {0};
    uint64_t value = 0;

    int err = in->source(in->arg, &tag, 1);
    if (!err && tag > TAG_BLOB)
        err = malformed(meta);
    if (!err)
        err = in->source(in->arg, raw, tag == TAG_BLOB ? 4 : tag);
    if (err)
        return err;
    for (unsigned i = 0; i < sizeof raw; i++)
        value |= (uint64_t)raw[i] << 8 * i;
    if (tag != TAG_BLOB)
        return sql_result(meta, sqlite3_bind_int64(insert, at, (int64_t)value));

    if (value > BLOB_BYTES_MAX)
        return malformed(meta);
    void *blob = malloc(value + 1);
    err = blob ? in->source(in->arg, blob, value) : -ENOMEM;
    if (!err)
        err = sql_result(meta, sqlite3_bind_blob64(insert, at, blob, value, SQLITE_TRANSIENT));
    free(blob);
    return err;
}

/* Replace *insert with a statement that fills the first `columns` of `table`, and leaves any others
 * to their defaults. A query that is never run tells their names. */
static int prepare_insert(struct meta *meta, unsigned table, unsigned columns,
                          sqlite3_stmt **insert)
{
    sqlite3_stmt *rows = NULL;
    int err = sql_result(meta, select_all(meta->db, table, &rows));
    if (err)
        return err;

    sqlite3_str *sql = sqlite3_str_new(meta->db);
    sqlite3_str_appendf(sql, "INSERT INTO %s (%s", schema_tables[table].name,
                        sqlite3_column_name(rows, 0));
    for (unsigned column = 1; column < columns; column++)
        sqlite3_str_appendf(sql, ", %s", sqlite3_column_name(rows, (int)column));
    sqlite3_str_appendall(sql, ") VALUES (?");
    for (unsigned column = 1; column < columns; column++)
        sqlite3_str_appendall(sql, ", ?");
    sqlite3_str_appendall(sql, ")");
    (void)sqlite3_finalize(rows); /* It never ran. */
    (void)sqlite3_finalize(*insert);
    *insert = NULL;
    char *text = sqlite3_str_finish(sql);
    err = sql_result(meta,
                     text ? sqlite3_prepare_v2(meta->db, text, -1, insert, NULL) : SQLITE_NOMEM);
    sqlite3_free(text);
    return err;
}

static int load_row(struct meta *meta, const struct stream *in, sqlite3_stmt *insert)
{
    int err = 0;

    for (int at = 1; at <= sqlite3_bind_parameter_count(insert) && !err; at++)
        err = load_value(meta, in, insert, at);
    if (err)
        return err;
    int result = sqlite3_step(insert);
    (void)sqlite3_reset(insert); /* It repeats that result. */
    /* A row that the schema refuses is the fault of the image, and not of this file. */
    if (result == SQLITE_CONSTRAINT || result == SQLITE_MISMATCH)
        return malformed(meta);
    return sql_result(meta, result);
}

int meta_image_load(struct meta *meta, unsigned format,
                    int (*source)(void *arg, void *data, size_t len), void *arg)
{
    struct stream in = {.source = source, .arg = arg};
    sqlite3_stmt *insert = NULL;
    uint8_t tag = END_OF_IMAGE, prepared = END_OF_IMAGE;
    int err = 0;

    assert(format <= meta->format);
    /* These rows are no changes for the journal, so they are not recorded. */
    changes_free(meta);
    for (uint64_t rows = 1; !err; rows++) {
        err = source(arg, &tag, 1);
        if (err || tag == END_OF_IMAGE)
            break;
        unsigned table = tag - 1U, columns = schema_columns(table, format);
        if (!columns)
            err = malformed(meta);
        else if (tag != prepared)
            err = prepare_insert(meta, table, columns, &insert);
        prepared = tag;
        if (!err)
            err = load_row(meta, &in, insert);
        if (!err && rows % ROWS_PER_COMMIT == 0)
            err = sql_script(meta, "COMMIT; BEGIN IMMEDIATE");
    }
    (void)sqlite3_finalize(insert); /* Its steps were checked. */
    if (!err)
        err = sql_script(meta, "COMMIT; BEGIN IMMEDIATE");
    return err ? err : changes_start(meta);
}

static int copy_row(struct meta *to, sqlite3_stmt *row, sqlite3_stmt *insert)
{
    int result = SQLITE_OK;

    for (int column = 0; column < sqlite3_column_count(row) && result == SQLITE_OK; column++)
        result = sqlite3_bind_value(insert, column + 1, sqlite3_column_value(row, column));
    if (result == SQLITE_OK)
        result = sqlite3_step(insert);
    (void)sqlite3_reset(insert); /* It repeats that result. */
    return sql_result(to, result);
}

static int copy_table(struct meta *from, struct meta *to, unsigned table)
{
    sqlite3_stmt *rows = NULL, *insert = NULL;

    int err = sql_result(from, select_all(from->db, table, &rows));
    if (!err)
        err = prepare_insert(to, table, schema_columns(table, from->format), &insert);
    for (uint64_t count = 1; !err; count++) {
        int result = sqlite3_step(rows);
        if (result != SQLITE_ROW) {
            err = sql_result(from, result);
            break;
        }
        err = copy_row(to, rows, insert);
        if (!err && count % ROWS_PER_COMMIT == 0)
            err = sql_script(to, "COMMIT; BEGIN IMMEDIATE");
    }
    /* The steps of both were checked. */
    (void)sqlite3_finalize(rows);
    (void)sqlite3_finalize(insert);
    return err ? err : sql_script(to, "COMMIT; BEGIN IMMEDIATE");
}

int meta_copy_rows(struct meta *from, struct meta *to)
{
    int err = from->failed ? -EIO : 0;

    assert(from->format <= to->format);
    changes_free(to); /* As in loading, they are not recorded. */
    for (unsigned table = 0; table < schema_table_count && !err; table++)
        if (schema_columns(table, from->format))
            err = copy_table(from, to, table);
    return err ? err : changes_start(to);
}
