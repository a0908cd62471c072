/* SQLite trusts whatever its disk returns, and one flipped bit in an extent would lead to other
 * bytes, with sound checksums of their own. So a page gets a CRC on its way into the file, and one
 * that comes back without it is corrupt.
 *
 * In memory and in the log the sum's place holds zeros. The log has checksums of its own, which are
 * taken before a page is written, so a page cannot be changed on its way there. */
#include "meta/pages.h"

#include "meta/sql.h"

#include <isa-l/crc.h>
#include <pthread.h>
#include <stdalign.h>
#include <string.h>

#define SUM_AT (PAGE_BYTES - PAGE_SUM_BYTES)
#define SECTOR_BYTES 512
#define HEADER_BYTES 100

/* The system's VFS does all the work, but for three methods of a database file. */
static struct shim {
    sqlite3_vfs vfs, *real;
} shims[2];

/* Lies after the system's own state of the file. */
struct file {
    sqlite3_io_methods methods;
    const sqlite3_io_methods *real;
};

static const sqlite3_io_methods *real_methods(const sqlite3_file *file)
{
    return ((const struct file *)file->pMethods)->real;
}

static uint32_t load_big_endian(const uint8_t *at)
{
    return (uint32_t)at[0] << 24 | (uint32_t)at[1] << 16 | (uint32_t)at[2] << 8 | at[3];
}

/* Never 0. It depends on the page's number, so a page in the wrong place fails too. */
static uint32_t sum_of(const uint8_t *page, sqlite3_int64 offset)
{
    uint32_t sum = crc32_iscsi((uint8_t *)page, SUM_AT, ~(uint32_t)(offset / PAGE_BYTES));

    return sum ? sum : 1;
}

static bool is_zero(const uint8_t *data, size_t len)
{
    return !data[0] && memcmp(data, data + 1, len - 1) == 0;
}

/* Another program that opens the volume file after a crash folds the log into it, without sums.
 * Such pages pass, unless they look like the work of a disk that returns zeros. */
static bool is_sound(const uint8_t *page, sqlite3_int64 offset)
{
    uint32_t sum = load_big_endian(page + SUM_AT);

    return sum ? sum == sum_of(page, offset)
               : !is_zero(page + PAGE_BYTES - SECTOR_BYTES, SECTOR_BYTES);
}

static int read_page(sqlite3_file *file, void *data, int len, sqlite3_int64 offset)
{
    int result = real_methods(file)->xRead(file, data, len, offset);
    uint8_t *page = data;

    if (len != PAGE_BYTES || (result != SQLITE_OK && result != SQLITE_IOERR_SHORT_READ))
        return result;
    if (result == SQLITE_IOERR_SHORT_READ && is_zero(page, PAGE_BYTES))
        return result;
    if (!is_sound(page, offset))
        return SQLITE_CORRUPT;
    memset(page + SUM_AT, 0, PAGE_SUM_BYTES);
    return result;
}

static int write_page(sqlite3_file *file, const void *data, int len, sqlite3_int64 offset)
{
    uint8_t page[PAGE_BYTES];

    if (len != PAGE_BYTES)
        return real_methods(file)->xWrite(file, data, len, offset);
    uint32_t sum = sum_of(data, offset);
    memcpy(page, data, SUM_AT);
    for (unsigned i = 0; i < PAGE_SUM_BYTES; i++)
        page[SUM_AT + i] = (uint8_t)(sum >> (24 - 8 * i));
    return real_methods(file)->xWrite(file, page, len, offset);
}

static int device_traits(sqlite3_file *file)
{
    int traits = real_methods(file)->xDeviceCharacteristics(file);

#ifdef SQLITE_IOCAP_SUBPAGE_READ
    traits &= ~SQLITE_IOCAP_SUBPAGE_READ;
#endif
    return traits;
}

/* Somebody else's database, or a newer format, is left as it is, to be refused for what it is. */
static bool has_sums(sqlite3_file *file)
{
    uint8_t header[HEADER_BYTES];
    sqlite3_int64 size;

    if (file->pMethods->xFileSize(file, &size) || !size)
        return true;
    if (size < HEADER_BYTES)
        return false;
    if (file->pMethods->xRead(file, header, sizeof header, 0))
        return true;
    return header[20] == PAGE_SUM_BYTES && load_big_endian(header + 60) == META_FORMAT_VERSION &&
           load_big_endian(header + 68) == SCHEMA_APPLICATION_ID;
}

static int open_file(sqlite3_vfs *vfs, const char *name, sqlite3_file *file, int flags,
                     int *out_flags)
{
    sqlite3_vfs *real = ((struct shim *)vfs)->real;
    struct file *ours = (struct file *)((char *)file + vfs->szOsFile) - 1;

    int result = real->xOpen(real, name, file, flags, out_flags);
    if (result || !(flags & SQLITE_OPEN_MAIN_DB) || !has_sums(file))
        return result;
    *ours = (struct file){*file->pMethods, file->pMethods};
    ours->methods.xRead = read_page;
    ours->methods.xWrite = write_page;
    ours->methods.xDeviceCharacteristics = device_traits;
    if (ours->methods.iVersion > 2)
        ours->methods.iVersion = 2; /* Version 3 would let SQLite map the file. */
    file->pMethods = &ours->methods;
    return SQLITE_OK;
}

static void add_shim(struct shim *shim, const char *name, const char *real_name)
{
    const int align = alignof(struct file);

    shim->real = sqlite3_vfs_find(real_name);
    if (!shim->real)
        return;
    shim->vfs = *shim->real;
    shim->vfs.zName = name;
    shim->vfs.szOsFile = (shim->vfs.szOsFile + align - 1) / align * align + sizeof(struct file);
    shim->vfs.xOpen = open_file;
    if (sqlite3_vfs_register(&shim->vfs, 0))
        shim->real = NULL;
}

static void add_shims(void)
{
    add_shim(&shims[false], "piggyfs-none", "unix-none");
    add_shim(&shims[true], "piggyfs", "unix");
}

const char *pages_vfs(bool locking)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    return pthread_once(&once, add_shims) || !shims[locking].real ? NULL : shims[locking].vfs.zName;
}
