/* The schema. The journal replays row changes, so every recorded table has a declared primary key,
 * and there are no triggers, cascades, generated columns, AUTOINCREMENT or unique indexes.
 *
 * A table is never altered: after ADD COLUMN, SQLite 3.40 records changesets for the old rows that
 * cannot be replayed. An upgrade makes a new file, and copies the rows into it. */
#include "meta/schema.h"
#include "meta/pages.h"
#include "meta/sql.h"

#include <assert.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#define TEXT_OF(number) #number
#define TEXT(number) TEXT_OF(number)

const struct schema_table schema_tables[] = {
    {.name = "counter", .key_columns = 1, .columns = {2, 2}},
    {.name = "inode", .key_columns = 1, .columns = {17, 18}},
    {.name = "dirent", .key_columns = 2, .columns = {4, 5}},
    {.name = "symlink", .key_columns = 1, .columns = {2, 3}},
    {.name = "xattr", .key_columns = 2, .columns = {3, 4}},
    {.name = "extent", .key_columns = 3, .columns = {6, 7}},
    {.name = "cleanup", .key_columns = 1, .columns = {1, 1}},
    {.name = "segment", .key_columns = 1, .columns = {6, 6}},
    {.name = "node", .key_columns = 1, .columns = {2, 2}},
    {.name = "setting", .key_columns = 1, .columns = {0, 2}},
    {.name = "snapshot", .key_columns = 1, .columns = {0, 5}},
    {.name = "past_inode", .key_columns = 2, .columns = {0, 19}},
    {.name = "past_dirent", .key_columns = 3, .columns = {0, 6}},
    {.name = "past_symlink", .key_columns = 2, .columns = {0, 4}},
    {.name = "past_xattr", .key_columns = 3, .columns = {0, 5}},
    {.name = "past_extent", .key_columns = 5, .columns = {0, 9}},
    {.name = "past_bytes", .key_columns = 2, .columns = {0, 3}},
    {.name = "shared", .key_columns = 1, .columns = {0, 2}},
    {.name = "receiving", .key_columns = 1, .columns = {0, 7}},
};
const unsigned schema_table_count = sizeof schema_tables / sizeof schema_tables[0];

// clang-format off
static const char header[] =
    "PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF;" /* There is nothing to lose yet. */
    "PRAGMA application_id = " TEXT(SCHEMA_APPLICATION_ID) ";";

#define INODE_FIELD_TYPES                                                                          \
    " generation INTEGER NOT NULL,"                                                                \
    " mode INTEGER NOT NULL, uid INTEGER NOT NULL, gid INTEGER NOT NULL, nlink INTEGER NOT NULL,"  \
    " rdev INTEGER NOT NULL, size INTEGER NOT NULL, allocated INTEGER NOT NULL,"                   \
    " atime INTEGER NOT NULL, atime_ns INTEGER NOT NULL, mtime INTEGER NOT NULL,"                  \
    " mtime_ns INTEGER NOT NULL, ctime INTEGER NOT NULL, ctime_ns INTEGER NOT NULL,"               \
    " parent INTEGER NOT NULL, next_cookie INTEGER NOT NULL"

/* From format 2 on, each table of the tree ends with this column. It goes where @ stands. */
#define BORN_COLUMN ", born INTEGER NOT NULL DEFAULT 0"

static const char schema[] =
    /* See enum schema_counter. */
    "CREATE TABLE counter (id INTEGER PRIMARY KEY, value INTEGER NOT NULL);"

    /* `allocated` is the sum of the extents' lengths. The last two serve directories only. */
    "CREATE TABLE inode (ino INTEGER PRIMARY KEY," INODE_FIELD_TYPES "@);"

    "CREATE TABLE dirent (dir INTEGER NOT NULL, name BLOB NOT NULL, ino INTEGER NOT NULL,"
    " cookie INTEGER NOT NULL@, PRIMARY KEY (dir, name)) WITHOUT ROWID;"
    "CREATE INDEX dirent_by_cookie ON dirent (dir, cookie, ino);"
    "CREATE INDEX dirent_by_ino ON dirent (ino);"

    "CREATE TABLE symlink (ino INTEGER PRIMARY KEY, target BLOB NOT NULL@);"

    "CREATE TABLE xattr (ino INTEGER NOT NULL, name BLOB NOT NULL, value BLOB NOT NULL@,"
    " PRIMARY KEY (ino, name)) WITHOUT ROWID;"

    /* The recorder hashes a key by its low bits, which are zero in the start of a block. Without
     * `spread`, all of a file's changed extents would share one chain. A key's columns come first,
     * or SQLite 3.40's integrity check reports NULLs that are not there. */
    "CREATE TABLE extent (ino INTEGER NOT NULL, start INTEGER NOT NULL,"
    " spread INTEGER NOT NULL CHECK (spread = " EXTENT_SPREAD("start") "),"
    " length INTEGER NOT NULL, segment INTEGER NOT NULL, segment_start INTEGER NOT NULL@,"
    " PRIMARY KEY (ino, start, spread)) WITHOUT ROWID;"
    "CREATE INDEX extent_by_segment ON extent (segment);"

    /* Inodes with work left: unlinked ones to delete, others to trim to their size. */
    "CREATE TABLE cleanup (ino INTEGER PRIMARY KEY);"

    "CREATE TABLE segment (id INTEGER PRIMARY KEY, kind INTEGER NOT NULL, length INTEGER NOT NULL,"
    " live INTEGER NOT NULL, born INTEGER NOT NULL, layout BLOB NOT NULL);"
    "CREATE INDEX segment_sparse ON segment (live * 64 / length) WHERE live < length;"
    "CREATE INDEX segment_special ON segment (kind) WHERE kind != 0;"

    "CREATE TABLE node (id INTEGER PRIMARY KEY, used INTEGER NOT NULL);"

    /* Not recorded: what this copy of the database knows about itself. */
    "CREATE TABLE local (id INTEGER PRIMARY KEY, epoch INTEGER NOT NULL, seq INTEGER NOT NULL,"
    " clean INTEGER NOT NULL);"
    "INSERT INTO local VALUES (1, 0, 0, 0);"
    "CREATE TABLE note (id INTEGER PRIMARY KEY, value BLOB NOT NULL);";

static const char schema_of_format2[] =
    "CREATE TABLE setting (name BLOB NOT NULL PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;"

    /* The rest is for snapshots and clones: see past.h and shared.h. */
    "CREATE INDEX inode_by_born ON inode (born) WHERE born != 0;"

    "CREATE TABLE snapshot (number INTEGER PRIMARY KEY, name BLOB NOT NULL, id BLOB NOT NULL,"
    " created INTEGER NOT NULL, deleted INTEGER NOT NULL);"
    "CREATE INDEX snapshot_by_name ON snapshot (name);"

    "CREATE TABLE past_inode (ino INTEGER NOT NULL, died INTEGER NOT NULL, born INTEGER NOT NULL,"
    INODE_FIELD_TYPES ", PRIMARY KEY (ino, died)) WITHOUT ROWID;"
    "CREATE INDEX past_inode_by_died ON past_inode (died, born);"

    "CREATE TABLE past_dirent (dir INTEGER NOT NULL, name BLOB NOT NULL, died INTEGER NOT NULL,"
    " born INTEGER NOT NULL, ino INTEGER NOT NULL, cookie INTEGER NOT NULL,"
    " PRIMARY KEY (dir, name, died)) WITHOUT ROWID;"
    "CREATE INDEX past_dirent_by_cookie ON past_dirent (dir, cookie, born, ino);"
    "CREATE INDEX past_dirent_by_ino ON past_dirent (ino);"
    "CREATE INDEX past_dirent_by_died ON past_dirent (died, born);"

    "CREATE TABLE past_symlink (ino INTEGER NOT NULL, died INTEGER NOT NULL,"
    " born INTEGER NOT NULL, target BLOB NOT NULL, PRIMARY KEY (ino, died)) WITHOUT ROWID;"
    "CREATE INDEX past_symlink_by_died ON past_symlink (died, born);"

    "CREATE TABLE past_xattr (ino INTEGER NOT NULL, name BLOB NOT NULL, died INTEGER NOT NULL,"
    " born INTEGER NOT NULL, value BLOB NOT NULL, PRIMARY KEY (ino, name, died)) WITHOUT ROWID;"
    "CREATE INDEX past_xattr_by_died ON past_xattr (died, born);"

    /* These overlap. One of class c is at most 16^c long, which bounds the search for them. */
    "CREATE TABLE past_extent (ino INTEGER NOT NULL, class INTEGER NOT NULL,"
    " start INTEGER NOT NULL, spread INTEGER NOT NULL CHECK (spread = " EXTENT_SPREAD("start") "),"
    " died INTEGER NOT NULL, born INTEGER NOT NULL, length INTEGER NOT NULL,"
    " segment INTEGER NOT NULL, segment_start INTEGER NOT NULL,"
    " PRIMARY KEY (ino, class, start, spread, died)) WITHOUT ROWID;"
    "CREATE INDEX past_extent_by_segment ON past_extent (segment);"
    "CREATE INDEX past_extent_by_died ON past_extent (died, born);"

    /* The sum of the lengths of the past extents that have one lifetime. */
    "CREATE TABLE past_bytes (died INTEGER NOT NULL, born INTEGER NOT NULL,"
    " bytes INTEGER NOT NULL, PRIMARY KEY (died, born)) WITHOUT ROWID;"

    "CREATE TABLE shared (segment INTEGER PRIMARY KEY, stale INTEGER NOT NULL);"
    "CREATE INDEX shared_stale ON shared (segment) WHERE stale != 0;"

    /* One row while a stream has been received in part: see receiving.h. */
    "CREATE TABLE receiving (undo_view INTEGER PRIMARY KEY, last_change INTEGER NOT NULL,"
    " restored INTEGER NOT NULL, id BLOB NOT NULL, from_id BLOB NOT NULL, ino INTEGER NOT NULL,"
    " offset INTEGER NOT NULL);";
// clang-format on

unsigned schema_columns(unsigned table, unsigned format)
{
    assert(format >= 1 && format <= META_FORMAT_NEWEST);
    return table < schema_table_count ? schema_tables[table].columns[format - 1] : 0;
}

/* Sets how many bytes SQLite leaves at the end of a page, unless *bytes is negative, and gets it.
 */
static int reserve_page_end(struct meta *meta, int *bytes)
{
    return sql_result(meta,
                      sqlite3_file_control(meta->db, "main", SQLITE_FCNTL_RESERVE_BYTES, bytes));
}

int schema_format(struct meta *meta)
{
    char script[sizeof header + 64];

    snprintf(script, sizeof script, "%s PRAGMA user_version = %u", header, meta->format);
    int err = sql_script(meta, "PRAGMA page_size = " TEXT(PAGE_BYTES));
    if (!err)
        err = reserve_page_end(meta, &(int){pages_reserved_bytes(meta)});
    return err ? err : sql_script(meta, script);
}

int schema_create(struct meta *meta)
{
    sqlite3_str *script = sqlite3_str_new(NULL);
    bool has_snapshots = meta->format >= 2;

    for (const char *c = schema; *c; c++) {
        if (*c != '@')
            sqlite3_str_appendchar(script, 1, *c);
        else if (has_snapshots)
            sqlite3_str_appendall(script, BORN_COLUMN);
    }
    if (has_snapshots)
        sqlite3_str_appendall(script, schema_of_format2);
    char *text = sqlite3_str_finish(script);
    int err = text ? sql_script(meta, text) : sql_result(meta, SQLITE_NOMEM);
    sqlite3_free(text);
    return err;
}

unsigned schema_trees_added(unsigned format)
{
    unsigned count = 0;

    for (const char *at = schema_of_format2; format >= 2 && (at = strstr(at, "CREATE ")); at++)
        count++;
    return count;
}

/* Replay would skip a table that is missing or too narrow, without a word. */
static int verify_table(struct meta *meta, const char *name, unsigned columns)
{
    sqlite3_stmt *rows = NULL;

    if (sqlite3_table_column_metadata(meta->db, "main", name, NULL, NULL, NULL, NULL, NULL, NULL))
        return sql_refuse(meta, -EUCLEAN, "a table is missing");

    char *text = sqlite3_mprintf("SELECT * FROM %s", name);
    int result = text ? sqlite3_prepare_v2(meta->db, text, -1, &rows, NULL) : SQLITE_NOMEM;
    int err = sql_result(meta, result);
    if (!err && sqlite3_column_count(rows) != (int)columns)
        err = sql_refuse(meta, -EUCLEAN, "a table has other columns than its format gives it");
    (void)sqlite3_finalize(rows); /* It never ran. */
    sqlite3_free(text);
    return err;
}

int schema_verify(struct meta *meta)
{
    uint64_t id = 0, version = 0;
    int reserved = -1;

    int err = sql_number(meta, "PRAGMA application_id", SQL_NO_ARGS, &id);
    if (!err)
        err = sql_number(meta, "PRAGMA user_version", SQL_NO_ARGS, &version);
    if (!err)
        err = reserve_page_end(meta, &reserved);
    if (err)
        return err;
    if (id != SCHEMA_APPLICATION_ID)
        return sql_refuse(meta, -EMEDIUMTYPE, "it was not made by piggyfs");
    if (version > META_FORMAT_NEWEST)
        return sql_refuse(meta, -EPROTONOSUPPORT, "its format is newer than this piggyfs");
    if (version == 0 || reserved != pages_reserved_bytes(meta))
        return sql_refuse(meta, -EUCLEAN, "its pages have no checksums");
    meta->format = (unsigned)version;

    for (unsigned i = 0; i < schema_table_count && !err; i++)
        if (schema_columns(i, meta->format))
            err = verify_table(meta, schema_tables[i].name, schema_columns(i, meta->format));
    return err;
}

int meta_seed(struct meta *meta, uint32_t uid, uint32_t gid, struct timespec now)
{
    int err = sql_run(meta, "INSERT INTO counter VALUES (1, ?), (2, 1)",
                      SQL_ARGS(SQL_INT(META_ROOT_INO + 1)));
    if (err)
        return err;
    return sql_run(meta,
                   "INSERT INTO inode (ino, " INODE_FIELDS ") VALUES"
                   " (?1, 1, ?2, ?3, ?4, 2, 0, 0, 0, ?5, ?6, ?5, ?6, ?5, ?6, ?1, 3)",
                   SQL_ARGS(SQL_INT(META_ROOT_INO), SQL_INT(S_IFDIR | 0755), SQL_INT(uid),
                            SQL_INT(gid), SQL_INT(now.tv_sec), SQL_INT(now.tv_nsec)));
}
