/* Opening, closing and copying the volume file, and the calls that are about the whole of it. A
 * file that is open for writing is always inside a transaction, which meta_save commits and begins
 * again. */
#include "meta/encryption.h"
#include "meta/fold.h"
#include "meta/head.h"
#include "meta/pages.h"
#include "meta/past.h"
#include "meta/schema.h"
#include "meta/spool_io.h"
#include "meta/sql.h"

#include <assert.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* Dirty pages never spill, so that a full disk shows in meta_save, which can try again. Nor is
 * a frame of the log ever written twice, which pages.c relies on. */
#define TUNING "PRAGMA secure_delete = OFF; PRAGMA cache_size = -49152;"
#define WRITER_TUNING                                                                              \
    "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_spill = OFF;"            \
    "PRAGMA temp_store = MEMORY; PRAGMA journal_size_limit = 33554432;"

#define IN_MEMORY ":memory:"
#define BUSY_TIMEOUT_MS 2000 /* For another program that has the file locked. */

/* The places that SQLite tries, but for the current directory, which may be inside a node. */
static bool has_temporary_directory(void)
{
    const char *places[] = {getenv("SQLITE_TMPDIR"), getenv("TMPDIR"), "/var/tmp", "/usr/tmp",
                            "/tmp"};

    for (size_t i = 0; i < sizeof places / sizeof places[0]; i++)
        if (places[i] && access(places[i], W_OK | X_OK) == 0)
            return true;
    return false;
}

/* With path "", the database is a temporary one. */
static int open_connection(struct meta *meta, const char *path, int flags,
                           enum pages_locking locking, sqlite3 **db)
{
    const char *vfs = meta->keyed ? pages_keyed_vfs(meta->keyed, locking) : pages_vfs(locking);

    if (!vfs)
        return sql_refuse(meta, -EIO, "SQLite has no VFS to add checksums to");
    bool has_directory = has_temporary_directory();
    if (!path[0] && !has_directory)
        path = IN_MEMORY;
    int result = sqlite3_open_v2(path, db, flags | SQLITE_OPEN_NOMUTEX, vfs);
    if (result == SQLITE_OK && (!has_directory || meta->cipher))
        result = sqlite3_exec(*db, "PRAGMA temp_store = MEMORY", NULL, NULL, NULL);
    int cause = *db ? sqlite3_system_errno(*db) : 0;

    if (result == SQLITE_CANTOPEN && cause)
        return sql_refuse(meta, -cause, strerror(cause));
    return sql_result(meta, result);
}

/* Whether SQLite's log holds anything, as after a crash. True if memory ran out. */
static bool has_log(const char *path)
{
    char *log = sqlite3_mprintf("%s-wal", path);
    struct stat st;
    bool found = !log || (stat(log, &st) == 0 && st.st_size > 0);

    sqlite3_free(log);
    return found;
}

/* Open for META_READ. An ordinary read-only connection still makes and writes the -shm and -wal
 * files. So a file without a log is opened as immutable. One with a log is opened in exclusive
 * mode, in which SQLite keeps the index of the log in memory, and without real locks. */
static int connect_untouched(struct meta *meta, const char *path)
{
    sqlite3_str *uri = sqlite3_str_new(NULL);
    bool log = has_log(path);

    sqlite3_str_appendall(uri, "file:");
    /* Every byte is escaped, so that none in the path has a meaning in the URI. */
    for (const char *c = path; *c; c++)
        sqlite3_str_appendf(uri, "%%%02x", (unsigned char)*c);
    if (!log)
        sqlite3_str_appendall(uri, "?immutable=1");
    char *text = sqlite3_str_finish(uri);
    if (!text)
        return sql_result(meta, SQLITE_NOMEM);
    enum pages_locking locking = log ? PAGES_UNLOCKED : PAGES_LOCKED;
    int err =
        open_connection(meta, text, SQLITE_OPEN_READONLY | SQLITE_OPEN_URI, locking, &meta->db);
    sqlite3_free(text);
    if (!err)
        err = sql_result(meta,
                         sqlite3_db_config(meta->db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL));
    if (!err)
        err = sql_script(meta, "PRAGMA locking_mode = EXCLUSIVE;" TUNING);
    return err ? err : schema_verify(meta);
}

/* Asked to write a file that it cannot, SQLite opens it for reading, and does not say why. */
static int refuse_unwritable(struct meta *meta, const char *path)
{
    int cause = access(path, W_OK) ? errno : EACCES;

    return sql_refuse(meta, -cause, strerror(cause));
}

/* SQLite opens the log only at the first query, so make one. */
static int use_reader(struct meta *meta)
{
    int result = sqlite3_exec(meta->reader, "SELECT seq FROM local", NULL, NULL, NULL);
    int cause = result == SQLITE_OK ? 0 : sqlite3_system_errno(meta->reader);

    if (sql_is_host_error(-cause))
        return sql_refuse(meta, -cause, strerror(cause));
    return sql_result(meta, result);
}

static int connect_writer(struct meta *meta, const char *path, enum meta_mode mode)
{
    bool create = mode == META_CREATE;
    int flags = SQLITE_OPEN_READWRITE | (create ? SQLITE_OPEN_CREATE : 0);
    uint64_t ignored;

    int err = open_connection(meta, path, flags, PAGES_LOCKED, &meta->db);
    if (!err && create && path[0] && chmod(path, 0600))
        err = sql_refuse(meta, -errno, strerror(errno));
    if (!err)
        err = create ? schema_format(meta) : schema_verify(meta);
    if (!err && sqlite3_db_readonly(meta->db, "main"))
        err = refuse_unwritable(meta, path);
    if (!err)
        err = sql_result(meta, sqlite3_busy_timeout(meta->db, BUSY_TIMEOUT_MS));
    if (!err)
        err = sql_script(meta, TUNING WRITER_TUNING "BEGIN IMMEDIATE");
    if (!err && create)
        err = schema_create(meta);
    if (!err && create)
        err = sql_script(meta, "COMMIT; BEGIN IMMEDIATE");
    if (!err)
        err = sql_number(meta, "SELECT seq FROM local", SQL_NO_ARGS, &ignored);
    if (err == -ENOENT && meta->db && !meta->failed)
        err = sql_refuse(meta, -EUCLEAN, "its position in the journal is missing");

    /* Opened and used now, so that it goes on working if the file is deleted. */
    if (!err && path[0])
        err = open_connection(meta, path, SQLITE_OPEN_READONLY, PAGES_LOCKED, &meta->reader);
    if (!err && path[0])
        err = use_reader(meta);
    if (!err && path[0])
        err = pages_add_spool(meta);
    if (!err)
        fold_when_due(meta);
    return err ? err : changes_start(meta);
}

/* NULL if memory ran out. */
static struct meta *new_meta(const struct meta_cipher *cipher)
{
    struct meta *meta = calloc(1, sizeof *meta);

    if (!meta || !cipher)
        return meta;
    meta->cipher = cipher;
    meta->keyed = pages_keyed_new(cipher);
    if (meta->keyed)
        return meta;
    free(meta);
    return NULL;
}

int meta_create(const char *path, unsigned format, struct meta **out)
{
    return meta_create_with(path, format, NULL, out);
}

int meta_open(const char *path, enum meta_mode mode, struct meta **out)
{
    return meta_open_with(path, mode, NULL, out);
}

int meta_create_with(const char *path, unsigned format, const struct meta_cipher *cipher,
                     struct meta **out)
{
    struct meta *meta = new_meta(cipher);

    assert(format >= 1 && format <= META_FORMAT_NEWEST);
    *out = meta;
    if (!meta)
        return -ENOMEM;
    meta->format = format;
    return connect_writer(meta, path, META_CREATE);
}

int meta_open_with(const char *path, enum meta_mode mode, const struct meta_cipher *cipher,
                   struct meta **out)
{
    struct stat st;

    if (mode == META_CREATE)
        return meta_create_with(path, META_FORMAT_NEWEST, cipher, out);
    struct meta *meta = new_meta(cipher);
    *out = meta;
    if (!meta)
        return -ENOMEM;
    if (stat(path, &st))
        return sql_refuse(meta, -errno, strerror(errno));
    if (!S_ISREG(st.st_mode))
        return sql_refuse(meta, -EMEDIUMTYPE, "it is not a regular file");
    if (mode == META_READ)
        return connect_untouched(meta, path);
    return connect_writer(meta, path, mode);
}

void meta_close(struct meta *meta)
{
    if (!meta)
        return;
    changes_free(meta);
    past_forget(meta);
    sql_clear_cache(meta);
    fold_prepare_close(meta);
    /* The writer goes last, to fold the log into the file. If that fails, the log stays valid. */
    (void)sqlite3_close_v2(meta->reader);
    (void)sqlite3_close_v2(meta->db);
    spool_close(meta->spool);
    pages_keyed_free(meta->keyed);
    free(meta);
}

unsigned meta_format(const struct meta *meta)
{
    return meta->format;
}

const char *meta_error(const struct meta *meta)
{
    return meta ? meta->error : "out of memory";
}

bool meta_failed(const struct meta *meta)
{
    return meta->failed;
}

int meta_host_error(const struct meta *meta)
{
    if (!meta)
        return -ENOMEM;
    return sql_is_host_error(meta->cause) ? meta->cause : 0;
}

/* Returns SQLite's result. */
static int copy_database(const struct meta *meta, sqlite3 *from, sqlite3 *to)
{
    /* A rollback journal would hold plain pages. A copy that fails is thrown away, and so are rows
     * after any failure, so nothing is ever rolled back. */
    if (meta->cipher) {
        int result = sqlite3_exec(to, "PRAGMA journal_mode = OFF", NULL, NULL, NULL);
        if (result != SQLITE_OK)
            return result;
    }
    sqlite3_backup *backup = sqlite3_backup_init(to, "main", from, "main");
    if (!backup)
        return sqlite3_errcode(to);
    int stepped = sqlite3_backup_step(backup, -1);
    int finished = sqlite3_backup_finish(backup);
    return stepped == SQLITE_DONE ? finished : stepped;
}

/* SQLite writes nothing before a commit, if dirty pages never spill. So a connection that believes
 * that it may write can work in a transaction that has no end. */
int meta_make_private(struct meta *meta)
{
    sqlite3 *reading = meta->db;

    if (!sqlite3_db_readonly(reading, "main"))
        return 0;
    sql_clear_cache(meta);
    meta->db = NULL;
    int err = open_connection(meta, sqlite3_db_filename(reading, "main"), SQLITE_OPEN_READWRITE,
                              PAGES_NEVER_WRITTEN, &meta->db);
    (void)sqlite3_close_v2(reading); /* Nothing was written through it. */
    meta->in_memory_only = true;
    if (!err)
        err = sql_result(meta,
                         sqlite3_db_config(meta->db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL));
    if (!err)
        err = sql_script(meta, "PRAGMA locking_mode = EXCLUSIVE;" TUNING
                               "PRAGMA cache_spill = OFF; PRAGMA temp_store = MEMORY; BEGIN");
    return err ? err : changes_start(meta);
}

int meta_move_to_copy(struct meta *meta)
{
    sqlite3 *temporary = NULL;

    if (!sqlite3_db_readonly(meta->db, "main"))
        return 0;
    int err = open_connection(meta, "", SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE, PAGES_LOCKED,
                              &temporary);
    int result = err ? SQLITE_OK : copy_database(meta, meta->db, temporary);
    /* The temporary directory may be full, or there may be no descriptor left for a file in it. */
    if (result == SQLITE_FULL || result == SQLITE_CANTOPEN || result == SQLITE_IOERR) {
        (void)sqlite3_close_v2(temporary);
        temporary = NULL;
        err = open_connection(meta, IN_MEMORY, SQLITE_OPEN_READWRITE, PAGES_LOCKED, &temporary);
        result = err ? SQLITE_OK : copy_database(meta, meta->db, temporary);
    }
    if (!err)
        err = sql_result(meta, result);
    if (err) {
        (void)sqlite3_close_v2(temporary);
        return err;
    }
    sql_clear_cache(meta);
    (void)sqlite3_close_v2(meta->db); /* Nothing was written through it. */
    meta->db = temporary;
    meta->in_memory_only = true;
    err = sql_script(meta, TUNING "BEGIN");
    return err ? err : changes_start(meta);
}

bool meta_moved(struct meta *meta)
{
    int moved = 0;

    return meta->file &&
           meta->file->pMethods->xFileControl(meta->file, SQLITE_FCNTL_HAS_MOVED, &moved) ==
               SQLITE_OK &&
           moved;
}

int meta_copy_to(struct meta *meta, const char *path)
{
    sqlite3 *target = NULL;

    int err = open_connection(meta, path, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE, PAGES_LOCKED,
                              &target);
    if (!err && chmod(path, 0600))
        err = sql_refuse(meta, -errno, strerror(errno));
    if (!err && meta->cipher)
        err = sql_result(meta, head_copy(meta->reader, target));
    if (!err)
        err = sql_result(meta, copy_database(meta, meta->reader, target));
    int closed = sql_result(meta, sqlite3_close(target));
    return err ? err : closed;
}

int meta_size(struct meta *meta, uint64_t *bytes)
{
    uint64_t pages = 0, unused = 0, page_bytes = 0;

    int err = sql_number(meta, "PRAGMA page_count", SQL_NO_ARGS, &pages);
    if (!err)
        err = sql_number(meta, "PRAGMA freelist_count", SQL_NO_ARGS, &unused);
    if (!err)
        err = sql_number(meta, "PRAGMA page_size", SQL_NO_ARGS, &page_bytes);
    /* Each tree takes a page even when it is empty. The nodes' reserves are multiples of this size,
     * and on a tiny volume those pages would be most of it. */
    unused += schema_trees_added(meta->format);
    *bytes = pages > unused ? (pages - unused) * page_bytes : 0;
    return err;
}

static int take_integrity_verdict(sqlite3_stmt *stmt, void *arg)
{
    const char *verdict = (const char *)sqlite3_column_text(stmt, 0);
    if (verdict && strcmp(verdict, "ok") == 0)
        return 0;
    return sql_refuse(arg, -EUCLEAN, verdict ? verdict : "out of memory");
}

int meta_check_integrity(struct meta *meta)
{
    return sql_first(meta, "PRAGMA integrity_check(1)", SQL_NO_ARGS, take_integrity_verdict, meta);
}
