#include "meta/fold.h"
#include "meta/pages.h"
#include "meta/schema.h"
#include "meta/sql.h"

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
static int connect(struct meta *meta, const char *path, int flags, bool locking, sqlite3 **db)
{
    const char *vfs = pages_vfs(locking);

    if (!vfs)
        return sql_refuse(meta, -EIO, "SQLite has no VFS to add checksums to");
    bool has_room = has_temporary_directory();
    if (!path[0] && !has_room)
        path = IN_MEMORY;
    int result = sqlite3_open_v2(path, db, flags | SQLITE_OPEN_NOMUTEX, vfs);
    if (result == SQLITE_OK && !has_room)
        result = sqlite3_exec(*db, "PRAGMA temp_store = MEMORY", NULL, NULL, NULL);
    int cause = *db ? sqlite3_system_errno(*db) : 0;

    if (result == SQLITE_CANTOPEN && cause)
        return sql_refuse(meta, -cause, strerror(cause));
    return sql_result(meta, result);
}

static bool has_log(const char *path)
{
    char *log = sqlite3_mprintf("%s-wal", path);
    struct stat st;
    bool found = !log || (stat(log, &st) == 0 && st.st_size > 0);

    sqlite3_free(log);
    return found;
}

/* An ordinary read-only connection still makes and writes the -shm and -wal files. */
static int connect_untouched(struct meta *meta, const char *path)
{
    sqlite3_str *uri = sqlite3_str_new(NULL);
    bool log = has_log(path);

    sqlite3_str_appendall(uri, "file:");
    for (const char *c = path; *c; c++)
        sqlite3_str_appendf(uri, "%%%02x", (unsigned char)*c);
    sqlite3_str_appendall(uri, log ? "" : "?immutable=1");
    char *text = sqlite3_str_finish(uri);
    int err = text ? connect(meta, text, SQLITE_OPEN_READONLY | SQLITE_OPEN_URI, !log, &meta->db)
                   : sql_result(meta, SQLITE_NOMEM);
    sqlite3_free(text);
    if (!err)
        err = sql_result(meta,
                         sqlite3_db_config(meta->db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL));
    if (!err)
        err = sql_script(meta, "PRAGMA locking_mode = EXCLUSIVE;" TUNING);
    return err ? err : schema_verify(meta);
}

/* SQLite falls back to reading, and does not say why. */
static int refuse_unwritable(struct meta *meta, const char *path)
{
    int cause = access(path, W_OK) ? errno : EACCES;

    return sql_refuse(meta, -cause, strerror(cause));
}

static int use_reader(struct meta *meta)
{
    int result = sqlite3_exec(meta->reader, "SELECT seq FROM local", NULL, NULL, NULL);
    int cause = result == SQLITE_OK ? 0 : sqlite3_system_errno(meta->reader);

    if (sql_is_host_error(-cause))
        return sql_refuse(meta, -cause, strerror(cause));
    return sql_result(meta, result);
}

static int connect_writer(struct meta *meta, const char *path, bool create)
{
    int flags = SQLITE_OPEN_READWRITE | (create ? SQLITE_OPEN_CREATE : 0);
    uint64_t ignored;

    int err = connect(meta, path, flags, true, &meta->db);
    if (!err && create && path[0] && chmod(path, 0600))
        err = sql_refuse(meta, -errno, strerror(errno));
    if (!err)
        err = create ? schema_format(meta) : schema_verify(meta);
    if (!err && sqlite3_db_readonly(meta->db, "main"))
        err = refuse_unwritable(meta, path);
    if (!err)
        err = sql_result(meta, sqlite3_busy_timeout(meta->db, 2000));
    if (!err)
        err = sql_script(meta, TUNING WRITER_TUNING "BEGIN IMMEDIATE");
    if (!err)
        fold_when_due(meta);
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
        err = connect(meta, path, SQLITE_OPEN_READONLY, true, &meta->reader);
    if (!err && path[0])
        err = use_reader(meta);
    return err ? err : changes_start(meta);
}

int meta_open(const char *path, enum meta_mode mode, struct meta **out)
{
    struct meta *meta = *out = calloc(1, sizeof *meta);
    struct stat st;

    if (!meta)
        return -ENOMEM;
    if (mode != META_CREATE && stat(path, &st))
        return sql_refuse(meta, -errno, strerror(errno));
    if (mode != META_CREATE && !S_ISREG(st.st_mode))
        return sql_refuse(meta, -EMEDIUMTYPE, "it is not a regular file");
    return mode == META_READ ? connect_untouched(meta, path)
                             : connect_writer(meta, path, mode == META_CREATE);
}

void meta_close(struct meta *meta)
{
    if (!meta)
        return;
    changes_free(meta);
    sql_clear_cache(meta);
    fold_prepare_close(meta);
    /* The writer goes last, to fold the log into the file. If that fails, the log stays valid. */
    (void)sqlite3_close_v2(meta->reader);
    (void)sqlite3_close_v2(meta->db);
    free(meta);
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

static int copy(sqlite3 *from, sqlite3 *to)
{
    sqlite3_backup *backup = sqlite3_backup_init(to, "main", from, "main");
    if (!backup)
        return sqlite3_errcode(to);
    int stepped = sqlite3_backup_step(backup, -1);
    int finished = sqlite3_backup_finish(backup);
    return stepped == SQLITE_DONE ? finished : stepped;
}

int meta_make_private(struct meta *meta)
{
    sqlite3 *temporary = NULL;

    if (!sqlite3_db_readonly(meta->db, "main"))
        return 0;
    int err = connect(meta, "", SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE, true, &temporary);
    int result = err ? SQLITE_OK : copy(meta->db, temporary);
    /* The temporary directory may be full, or there may be no descriptor left for a file in it. */
    if (result == SQLITE_FULL || result == SQLITE_CANTOPEN || result == SQLITE_IOERR) {
        (void)sqlite3_close_v2(temporary);
        temporary = NULL;
        err = connect(meta, IN_MEMORY, SQLITE_OPEN_READWRITE, true, &temporary);
        result = err ? SQLITE_OK : copy(meta->db, temporary);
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
    err = sql_script(meta, TUNING "BEGIN");
    return err ? err : changes_start(meta);
}

bool meta_moved(struct meta *meta)
{
    int moved = 0;
    return sqlite3_file_control(meta->db, "main", SQLITE_FCNTL_HAS_MOVED, &moved) == SQLITE_OK &&
           moved;
}

int meta_copy_to(struct meta *meta, const char *path)
{
    sqlite3 *target = NULL;

    int err = connect(meta, path, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE, true, &target);
    if (!err && chmod(path, 0600))
        err = sql_refuse(meta, -errno, strerror(errno));
    if (!err)
        err = sql_result(meta, copy(meta->reader, target));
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
    *bytes = pages > unused ? (pages - unused) * page_bytes : 0;
    return err;
}

static int judge_integrity(sqlite3_stmt *stmt, void *arg)
{
    const char *verdict = (const char *)sqlite3_column_text(stmt, 0);
    if (verdict && strcmp(verdict, "ok") == 0)
        return 0;
    return sql_refuse(arg, -EUCLEAN, verdict ? verdict : "out of memory");
}

int meta_check_integrity(struct meta *meta)
{
    return sql_first(meta, "PRAGMA integrity_check(1)", SQL_NO_ARGS, judge_integrity, meta);
}
