/* All of this goes through SQLite's handles: closing a descriptor of our own would drop whatever
 * locks the process has on the file. The head lies before all that SQLite and the spool write. */
#include "meta/head.h"

#include "meta/encryption.h"
#include "meta/pages.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

static int read_stored(sqlite3_file *file, uint8_t head[META_HEAD_BYTES])
{
    int result = pages_stored_methods(file)->xRead(file, head, META_HEAD_BYTES, 0);

    return result == SQLITE_IOERR_SHORT_READ ? SQLITE_OK : result;
}

static int write_stored(sqlite3_file *file, const uint8_t head[META_HEAD_BYTES])
{
    return pages_stored_methods(file)->xWrite(file, head, META_HEAD_BYTES, 0);
}

static int open_and_read(sqlite3_vfs *vfs, const char *name, sqlite3_file *file,
                         uint8_t head[META_HEAD_BYTES])
{
    errno = 0;
    int result = vfs->xOpen(vfs, name, file, SQLITE_OPEN_READONLY | SQLITE_OPEN_MAIN_DB, NULL);
    if (result != SQLITE_OK)
        return errno ? -errno : -EIO;
    result = read_stored(file, head);
    (void)file->pMethods->xClose(file); /* Nothing was written. */
    return result == SQLITE_OK ? 0 : -EIO;
}

int meta_read_head(const char *path, uint8_t head[META_HEAD_BYTES])
{
    const char *vfs_name = pages_vfs(PAGES_LOCKED);
    struct stat st;

    if (stat(path, &st) != 0)
        return -errno;
    if (!S_ISREG(st.st_mode))
        return -EMEDIUMTYPE;
    if (!vfs_name)
        return -ENOMEM;

    sqlite3_vfs *vfs = sqlite3_vfs_find(vfs_name);
    char *name = (char *)sqlite3_create_filename(path, "", "", 0, NULL);
    sqlite3_file *file = calloc(1, (size_t)vfs->szOsFile);
    int err = name && file ? open_and_read(vfs, name, file, head) : -ENOMEM;
    free(file);
    sqlite3_free_filename(name);
    return err;
}

bool meta_head_is_plain(const uint8_t head[META_HEAD_BYTES])
{
    static const char magic[] = "SQLite format 3";

    return memcmp(head, magic, sizeof magic) == 0;
}

int meta_write_head(struct meta *meta, const uint8_t head[META_HEAD_BYTES])
{
    uint8_t present[META_HEAD_BYTES];

    assert(meta->cipher);
    if (!meta->file)
        return 0;
    if (read_stored(meta->file, present) == SQLITE_OK && memcmp(present, head, sizeof present) == 0)
        return 0;
    return write_stored(meta->file, head) == SQLITE_OK ? 0 : -EIO;
}

int head_copy(sqlite3 *from, sqlite3 *to)
{
    sqlite3_file *source = NULL, *target = NULL;
    uint8_t head[META_HEAD_BYTES];

    int result = sqlite3_file_control(from, "main", SQLITE_FCNTL_FILE_POINTER, &source);
    if (result == SQLITE_OK)
        result = sqlite3_file_control(to, "main", SQLITE_FCNTL_FILE_POINTER, &target);
    if (result == SQLITE_OK)
        result = read_stored(source, head);
    return result == SQLITE_OK ? write_stored(target, head) : result;
}
