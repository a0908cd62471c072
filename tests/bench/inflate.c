/* Add made-up rows to a closed volume, for `make bench-scale`. This ruins the volume.
 *
 *     inflate VOLUME SEGMENTS NODE...
 *
 * The new segments have 16 MiB, a few KiB of it dead. A tenth of them make the file /huge, and each
 * of the others holds nine files. They have no shards, but the nodes' ledgers are made to say that
 * they do, so the volume mounts as a healthy one would. */
#include "fs/base/bytes.h"
#include "fs/format/layout.h"
#include "fs/node/dir/ledger.h"
#include "fs/node/sys.h"
#include "fs/store/census.h"
#include "meta/pages.h"
#include "meta/private.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define SEGMENT_BYTES (16 * MIB)
#define FILES_PER_SEGMENT 9
#define FILE_BYTES (1816 * KIB)
#define LIVE_BYTES (FILES_PER_SEGMENT * FILE_BYTES)
#define FILES_PER_DIRECTORY 1000

static sqlite3 *db;

static void need(bool condition, const char *what)
{
    if (condition)
        return;
    fprintf(stderr, "inflate: %s: %s\n", what, db ? sqlite3_errmsg(db) : "failed");
    exit(1);
}

static void run(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    char *text = sqlite3_vmprintf(format, args);
    va_end(args);
    need(text && sqlite3_exec(db, text, NULL, NULL, NULL) == SQLITE_OK, text);
    sqlite3_free(text);
}

static long long number(const char *query)
{
    sqlite3_stmt *stmt;

    need(!sqlite3_prepare_v2(db, query, -1, &stmt, NULL) && sqlite3_step(stmt) == SQLITE_ROW,
         query);
    long long value = sqlite3_column_int64(stmt, 0);
    sqlite3_finalize(stmt);
    return value;
}

static int take_widest(void *arg, const struct meta_segment *row)
{
    struct segment *widest = arg, segment;

    if (!segment_from_row(row, &segment) && segment.shape.k > widest->shape.k)
        *widest = segment;
    return 0;
}

static void add_segments(struct segment segment, long long first, long long count)
{
    struct meta_segment row;
    sqlite3_stmt *insert;

    segment.length = SEGMENT_BYTES;
    segment.sub_bytes = layout_sub_bytes(&segment.shape, segment.length);
    need(
        !sqlite3_prepare_v2(db, "INSERT INTO segment VALUES (?, 0, ?, ?, 1, ?)", -1, &insert, NULL),
        "segments");
    for (long long id = first; id < first + count; id++) {
        segment.id = (uint64_t)id;
        segment.salt = (uint32_t)mix_u64(segment.id);
        segment_to_row(&segment, NULL, &row);
        sqlite3_bind_int64(insert, 1, id);
        sqlite3_bind_int64(insert, 2, SEGMENT_BYTES);
        sqlite3_bind_int64(insert, 3, LIVE_BYTES);
        sqlite3_bind_blob(insert, 4, row.layout, (int)row.layout_len, SQLITE_STATIC);
        need(sqlite3_step(insert) == SQLITE_DONE && !sqlite3_reset(insert), "a segment");
    }
    sqlite3_finalize(insert);
    FOR_EACH_BIT (slot, segment_slots(&segment))
        run("UPDATE node SET used = used + %lld WHERE id = %d",
            count * (long long)shard_file_bytes(&segment), (int)slot);
}

/* Starts a statement that sees the numbers from 0 up to, and without, the first argument, as n.i.
 */
#define COUNTING                                                                                   \
    "WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < %lld) "

static void add_inodes(long long first, long long count, int mode, long long bytes,
                       long long parent)
{
    run(COUNTING "INSERT INTO inode SELECT %lld + i, 1, %d, 0, 0, %d, 0, %lld, %lld, 1700000000, i "
                 "%% 999999937,"
                 " 1700000000, i %% 999999937, 1700000000, i %% 999999937, %lld, %d, 0 FROM n",
        count, first, mode, S_ISDIR(mode) ? 2 : 1, bytes, bytes, parent,
        S_ISDIR(mode) ? 1 << 30 : 0);
}

static void add_files(long long first_segment, long long segments)
{
    long long huge = number("SELECT value FROM counter WHERE id = 1"), top = huge + 1;
    long long huge_segments = segments / 10, files = (segments - huge_segments) * FILES_PER_SEGMENT;
    long long directories = (long long)div_up((uint64_t)files, FILES_PER_DIRECTORY);
    long long first_directory = top + 1, first_file = first_directory + directories;
    long long live = LIVE_BYTES, file_bytes = FILE_BYTES;

    add_inodes(huge, 1, S_IFREG | 0644, huge_segments * live, 0);
    add_inodes(top, 1, S_IFDIR | 0755, 0, META_ROOT_INO);
    add_inodes(first_directory, directories, S_IFDIR | 0755, 0, top);
    add_inodes(first_file, files, S_IFREG | 0644, file_bytes, 0);
    run("UPDATE inode SET nlink = nlink + %lld WHERE ino = %lld", directories, top);

    run("INSERT INTO dirent SELECT 1, CAST('huge' AS BLOB), %lld, next_cookie, 0 FROM inode WHERE "
        "ino "
        "= 1;"
        "INSERT INTO dirent SELECT 1, CAST('many' AS BLOB), %lld, next_cookie + 1, 0 FROM inode "
        "WHERE "
        "ino = 1;"
        "UPDATE inode SET nlink = nlink + 1, next_cookie = next_cookie + 2 WHERE ino = 1",
        huge, top);
    run(COUNTING "INSERT INTO dirent SELECT %lld, CAST(printf('%%08d', i) AS BLOB), %lld + i, 3 + "
                 "i, 0 FROM n",
        directories, top, first_directory);
    run(COUNTING
        "INSERT INTO dirent SELECT %lld + i / %d, CAST(printf('IMG_%%08d.jpg', i) AS BLOB),"
        " %lld + i, 3 + i %% %d, 0 FROM n",
        files, first_directory, FILES_PER_DIRECTORY, first_file, FILES_PER_DIRECTORY);

    run(COUNTING
        "INSERT INTO extent SELECT %lld, i * %lld, i * %lld %% 65521, %lld, %lld + i, 0, 0 FROM n",
        huge_segments, huge, live, live, live, first_segment);
    run(COUNTING
        "INSERT INTO extent SELECT %lld + i, 0, 0, %lld, %lld + i / %d, i %% %d * %lld, 0 FROM n",
        files, first_file, file_bytes, first_segment + huge_segments, FILES_PER_SEGMENT,
        FILES_PER_SEGMENT, file_bytes);
    run("UPDATE counter SET value = value + %lld", first_file + files - huge);
}

static void write_ledger(const struct census *census, unsigned slot, const char *node)
{
    uint8_t stored[LEDGER_BYTES] = "PIGGYLDG";
    char name[NODE_NAME_BYTES];

    int top = open(node, O_RDONLY | O_DIRECTORY);
    need(top >= 0, node);
    for (size_t i = 0; i < SHARD_DIRECTORIES; i++) {
        shard_directory_name((unsigned)i, name);
        need(mkdirat(top, name, 0700) == 0 || errno == EEXIST, name);
        bytes_store(stored + 16 + 16 * i, sys_stamp(top, name), 8);
        bytes_store(stored + 24 + 16 * i, census_digest(census, slot, (unsigned)i), 8);
    }
    bytes_store(stored + 8, crc32c(0, stored + 16, sizeof stored - 16), 8);
    int fd = openat(top, DIR_LEDGER, O_WRONLY | O_CREAT, 0600);
    need(fd >= 0 && write(fd, stored, sizeof stored) == sizeof stored, DIR_LEDGER);
    close(fd);
    close(top);
}

int main(int argc, char **argv)
{
    struct census *census = census_new(true);
    struct segment model = {0};
    struct meta *meta;

    need(argc > 3, "usage: inflate VOLUME SEGMENTS NODE...");
    long long segments = strtoll(argv[2], NULL, 10);
    need(!meta_open(argv[1], META_READ, &meta) && !meta_segments(meta, 0, take_widest, &model),
         argv[1]);
    meta_close(meta);
    need(model.shape.k > 0 && segments >= 10, "it needs a real segment, and ten new ones");

    need(!sqlite3_open_v2(argv[1], &db, SQLITE_OPEN_READWRITE, pages_vfs(PAGES_LOCKED)), argv[1]);
    run("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -65536; BEGIN");
    long long first = number("SELECT max(id) + 1 FROM segment");
    add_segments(model, first, segments);
    add_files(first, segments);
    run("DELETE FROM note WHERE id = %d; COMMIT; PRAGMA journal_mode = WAL", META_NOTE_CENSUS);
    need(sqlite3_close(db) == SQLITE_OK, "closing");
    db = NULL;

    need(!meta_open(argv[1], META_READ, &meta) && !census_count(census, meta), "counting");
    meta_close(meta);
    for (int i = 3; i < argc; i++)
        write_ledger(census, (unsigned)i - 3, argv[i]);
    census_free(census);
    return 0;
}
