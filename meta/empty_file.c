/* The methods of such a file. */
#include "meta/empty_file.h"

#include <string.h>

static int do_nothing(sqlite3_file *file)
{
    (void)file;
    return SQLITE_OK;
}

/* For syncing, locking and unlocking. */
static int do_nothing_with(sqlite3_file *file, int argument)
{
    (void)file, (void)argument;
    return SQLITE_OK;
}

static int read_zeros(sqlite3_file *file, void *data, int len, sqlite3_int64 offset)
{
    (void)file, (void)offset;
    memset(data, 0, (size_t)len);
    return SQLITE_IOERR_SHORT_READ;
}

static int refuse_write(sqlite3_file *file, const void *data, int len, sqlite3_int64 offset)
{
    (void)file, (void)data, (void)len, (void)offset;
    return SQLITE_IOERR_WRITE;
}

static int truncate_file(sqlite3_file *file, sqlite3_int64 size)
{
    (void)file;
    return size == 0 ? SQLITE_OK : SQLITE_IOERR_TRUNCATE;
}

static int size_of_file(sqlite3_file *file, sqlite3_int64 *size)
{
    (void)file;
    *size = 0;
    return SQLITE_OK;
}

static int is_reserved(sqlite3_file *file, int *reserved)
{
    (void)file;
    *reserved = 0;
    return SQLITE_OK;
}

static int control(sqlite3_file *file, int request, void *argument)
{
    (void)file, (void)request, (void)argument;
    return SQLITE_NOTFOUND;
}

/* For the sector size and the device's traits, where 0 means that nothing is known. */
static int unknown(sqlite3_file *file)
{
    (void)file;
    return 0;
}

int empty_file_open(sqlite3_file *file)
{
    static const sqlite3_io_methods methods = {
        .iVersion = 1,
        .xClose = do_nothing,
        .xRead = read_zeros,
        .xWrite = refuse_write,
        .xTruncate = truncate_file,
        .xSync = do_nothing_with,
        .xFileSize = size_of_file,
        .xLock = do_nothing_with,
        .xUnlock = do_nothing_with,
        .xCheckReservedLock = is_reserved,
        .xFileControl = control,
        .xSectorSize = unknown,
        .xDeviceCharacteristics = unknown,
    };

    file->pMethods = &methods;
    return SQLITE_OK;
}
