/* SQLite trusts whatever its disk returns, and one flipped bit in an extent would lead to other
 * bytes, with sound checksums of their own. So a page gets a CRC on its way into the file, and one
 * that comes back without it is corrupt.
 *
 * In memory and in the log the sum's place holds zeros: the log's own checksums are taken before a
 * page is written, so it cannot be changed on its way there. SQLite looks at those only after a
 * crash, and we do on every read.
 *
 * In an encrypted file a tag does the work of the CRC: see encrypted_io.c. */
#include "meta/pages.h"

#include "meta/empty_file.h"
#include "meta/encrypted_io.h"
#include "meta/log_index.h"
#include "meta/private.h"
#include "meta/spool_io.h"
#include "meta/sql.h"

#include <errno.h>
#include <isa-l/crc.h>
#include <pthread.h>
#include <stdalign.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SUM_AT (PAGE_BYTES - PAGE_SUM_BYTES)
#define SECTOR_BYTES 512

/* The file's header, and fields of it. */
#define HEADER_BYTES 100
#define RESERVED_AT 20
#define VERSION_AT 60
#define APPLICATION_AT 68

/* The system's VFS does all the work, but for a few methods of a database file and its log. */
static struct shim {
    sqlite3_vfs vfs, *real;
    sqlite3_vfs unlinked; /* A copy from before SQLite put `vfs` in its list, which it changes. */
    struct pages_keyed *keyed; /* NULL in these, which serve all files without encryption. */
} shims[PAGES_LOCKINGS];

/* SQLite passes nothing of ours to a VFS, so each encrypted database has VFSs of its own. */
struct pages_keyed {
    const struct meta_cipher *cipher;
    struct log_index *index;
    struct shim shims[PAGES_LOCKINGS];
    char names[PAGES_LOCKINGS][48];
};

/* Lies after the system's own state of the file. */
struct file {
    sqlite3_io_methods methods;
    const sqlite3_io_methods *real;
    struct spool *spool; /* May be NULL. */
    enum spool_file which;

    /* Only if it is encrypted. */
    struct pages_keyed *keyed;
    struct encrypted_io encrypted;
};

static struct file *our_part(const sqlite3_file *file)
{
    return (struct file *)file->pMethods;
}

const sqlite3_io_methods *pages_stored_methods(const sqlite3_file *file)
{
    return our_part(file)->real;
}

/* The next five go to the spool, if there is one, and else to the system's VFS. */
static int read_bytes(sqlite3_file *file, void *data, int len, sqlite3_int64 offset)
{
    const struct file *ours = our_part(file);
    int result = SPOOL_PASS;

    if (ours->spool)
        result = spool_read(ours->spool, ours->which, data, (size_t)len, offset);
    return result == SPOOL_PASS ? ours->real->xRead(file, data, len, offset) : result;
}

static int write_bytes(sqlite3_file *file, const void *data, int len, sqlite3_int64 offset)
{
    const struct file *ours = our_part(file);
    int result = SPOOL_PASS;

    if (ours->spool)
        result = spool_write(ours->spool, ours->which, data, (size_t)len, offset);
    return result == SPOOL_PASS ? ours->real->xWrite(file, data, len, offset) : result;
}

static int truncate_file(sqlite3_file *file, sqlite3_int64 size)
{
    const struct file *ours = our_part(file);
    int result = ours->spool ? spool_truncate(ours->spool, ours->which, size) : SPOOL_PASS;

    return result == SPOOL_PASS ? ours->real->xTruncate(file, size) : result;
}

static int sync_file(sqlite3_file *file, int flags)
{
    const struct file *ours = our_part(file);
    int result = ours->spool ? spool_sync(ours->spool, ours->which) : SPOOL_PASS;

    if (result != SPOOL_PASS)
        return result;
    result = ours->real->xSync(file, flags);
    if (result == SQLITE_OK && ours->spool && ours->which == SPOOL_LOG)
        spool_note_log_synced(ours->spool);
    return result;
}

static int size_of_file(sqlite3_file *file, sqlite3_int64 *size)
{
    const struct file *ours = our_part(file);
    int64_t spooled = 0;
    int result = ours->spool ? spool_size(ours->spool, ours->which, &spooled) : SPOOL_PASS;

    *size = spooled;
    return result == SPOOL_PASS ? ours->real->xFileSize(file, size) : result;
}

static uint32_t load_big_endian(const uint8_t *at)
{
    return (uint32_t)at[0] << 24 | (uint32_t)at[1] << 16 | (uint32_t)at[2] << 8 | at[3];
}

static void store_big_endian(uint8_t *at, uint32_t value)
{
    for (unsigned i = 0; i < 4; i++)
        at[i] = (uint8_t)(value >> (24 - 8 * i));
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

/* Whether it is a page of a b-tree, with rows. Those are laid out from its end. */
static bool has_cells(const uint8_t *page, sqlite3_int64 offset)
{
    /* In the first page, the b-tree's header follows the file's. */
    const uint8_t *header = offset == 0 ? page + HEADER_BYTES : page;

    /* Its first byte is one of four types, and bytes 3 and 4 count the cells. */
    bool is_btree = header[0] == 2 || header[0] == 5 || header[0] == 10 || header[0] == 13;
    return is_btree && (header[3] || header[4]);
}

/* Another program that opens the volume file after a crash folds the log into it, without sums.
 * Such pages pass, unless they look like the work of a disk that returns zeros. */
static bool is_sound(const uint8_t *page, sqlite3_int64 offset)
{
    uint32_t sum = load_big_endian(page + SUM_AT);
    size_t filled = has_cells(page, offset) ? SECTOR_BYTES : PAGE_BYTES;

    if (sum)
        return sum == sum_of(page, offset);
    return !is_zero(page + PAGE_BYTES - filled, filled);
}

static int read_page(sqlite3_file *file, void *data, int len, sqlite3_int64 offset)
{
    int result = read_bytes(file, data, len, offset);
    uint8_t *page = data;

    if (len != PAGE_BYTES || (result != SQLITE_OK && result != SQLITE_IOERR_SHORT_READ))
        return result;
    /* A page past the end of the file comes back as zeros, which SQLite expects. */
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
        return write_bytes(file, data, len, offset);
    memcpy(page, data, SUM_AT);
    store_big_endian(page + SUM_AT, sum_of(data, offset));
    return write_bytes(file, page, len, offset);
}

/* The log's checksum, which runs on from frame to frame. */
static void add_to_log_sum(uint32_t sum[2], const uint8_t *data, size_t len, bool swapped)
{
    for (size_t at = 0; at < len; at += 8) {
        uint32_t words[2];

        memcpy(words, data + at, sizeof words);
        sum[0] += (swapped ? __builtin_bswap32(words[0]) : words[0]) + sum[1];
        sum[1] += (swapped ? __builtin_bswap32(words[1]) : words[1]) + sum[0];
    }
}

/* A frame's header starts with its page's number, which is never 0, and ends with the log's
 * checksum so far. `swapped` says that the sum was taken in the other byte order. */
static bool frame_is_sound(const uint8_t *sum_before, const uint8_t *header, const uint8_t *page,
                           bool swapped)
{
    uint32_t sum[2] = {load_big_endian(sum_before), load_big_endian(sum_before + 4)};

    add_to_log_sum(sum, header, 8, swapped);
    add_to_log_sum(sum, page, PAGE_BYTES, swapped);
    return load_big_endian(header) && sum[0] == load_big_endian(header + 16) &&
           sum[1] == load_big_endian(header + 20);
}

static int check_frame(const uint8_t *sum_before, const uint8_t *header, const uint8_t *page)
{
    /* The log may come from a machine of the other byte order. */
    if (frame_is_sound(sum_before, header, page, false) ||
        frame_is_sound(sum_before, header, page, true))
        return SQLITE_OK;
    return SQLITE_CORRUPT;
}

/* Read the page at `offset` of the log, and verify it. `read` gets bytes from `log`. */
static int read_frame(int (*read)(void *log, void *data, int len, int64_t offset), void *log,
                      uint8_t *page, int64_t offset)
{
    uint8_t header[LOG_FRAME_HEADER_BYTES], sum_before[8];
    int64_t header_at = offset - LOG_FRAME_HEADER_BYTES;
    /* The sum so far ends the header of the frame before, or for the first frame that of the log.
     */
    int64_t before_at = header_at - 8 - (offset == LOG_PAGE_AT(0) ? 0 : PAGE_BYTES);

    int result = read(log, page, PAGE_BYTES, offset);
    if (result == SQLITE_OK)
        result = read(log, header, sizeof header, header_at);
    if (result == SQLITE_OK)
        result = read(log, sum_before, sizeof sum_before, before_at);
    if (result != SQLITE_OK)
        return result == SQLITE_IOERR_SHORT_READ ? SQLITE_CORRUPT : result;
    return check_frame(sum_before, header, page);
}

/* The same for an encrypted log. A frame that an earlier log left in this place has a sound tag, so
 * the log's checksum is still needed. */
static int read_encrypted_frame(const struct encrypted_io *log, uint8_t *page, int64_t index)
{
    uint8_t frame[LOG_FRAME_BYTES], before[LOG_FRAME_BYTES];
    int header_before_bytes = index == 0 ? LOG_HEADER_BYTES : LOG_FRAME_HEADER_BYTES;

    int result = encrypted_read_frame(log, index, frame);
    if (result == SQLITE_OK && index == 0)
        result = encrypted_read(log, before, LOG_HEADER_BYTES, 0);
    else if (result == SQLITE_OK)
        result = encrypted_read_frame(log, index - 1, before);
    if (result != SQLITE_OK)
        return result == SQLITE_IOERR_SHORT_READ ? SQLITE_CORRUPT : result;
    memcpy(page, frame + LOG_FRAME_HEADER_BYTES, PAGE_BYTES);
    return check_frame(before + header_before_bytes - 8, frame, page);
}

static int read_by_handle(void *file, void *data, int len, int64_t offset)
{
    return read_bytes(file, data, len, offset);
}

static int read_log_page(sqlite3_file *file, void *data, int len, sqlite3_int64 offset)
{
    if (len != PAGE_BYTES)
        return read_bytes(file, data, len, offset);
    return read_frame(read_by_handle, file, data, offset);
}

static int read_by_spool(void *spool, void *data, int len, int64_t offset)
{
    return spool_read_through(spool, SPOOL_LOG, data, (size_t)len, offset);
}

int pages_check_frame(struct meta *meta, int frame)
{
    const struct encrypted_io log = {
        .cipher = meta->cipher, .unit = META_LOG_FRAME, .read = read_by_spool, .file = meta->spool};
    uint8_t page[PAGE_BYTES];

    if (meta->cipher)
        return read_encrypted_frame(&log, page, frame);
    return read_frame(read_by_spool, meta->spool, page, LOG_PAGE_AT(frame));
}

static int write_by_handle(void *file, const void *data, int len, int64_t offset)
{
    return write_bytes(file, data, len, offset);
}

/* The next five are the methods of an encrypted file. */
static int read_encrypted(sqlite3_file *file, void *data, int len, sqlite3_int64 offset)
{
    const struct encrypted_io *io = &our_part(file)->encrypted;

    if (io->unit == META_LOG_FRAME && len == PAGE_BYTES)
        return read_encrypted_frame(io, data, (offset - LOG_PAGE_AT(0)) / LOG_FRAME_BYTES);
    return encrypted_read(io, data, len, offset);
}

static int write_encrypted(sqlite3_file *file, const void *data, int len, sqlite3_int64 offset)
{
    return encrypted_write(&our_part(file)->encrypted, data, len, offset);
}

static int truncate_encrypted(sqlite3_file *file, sqlite3_int64 size)
{
    return truncate_file(file, size + encrypted_start(&our_part(file)->encrypted));
}

static int size_of_encrypted(sqlite3_file *file, sqlite3_int64 *size)
{
    int64_t start = encrypted_start(&our_part(file)->encrypted);

    int result = size_of_file(file, size);
    *size = *size > start ? *size - start : 0;
    return result;
}

/* The index's file is still opened, for its locks, but never grows. */
static int map_private_index(sqlite3_file *file, int number, int bytes, int extend,
                             void volatile **out)
{
    const struct file *ours = our_part(file);
    void volatile *unused;

    (void)extend;
    *out = NULL;
    int result = ours->real->xShmMap(file, 0, bytes, 0, &unused);
    if (result != SQLITE_OK)
        return result;
    *out = log_index_region(ours->keyed->index, (size_t)number, (size_t)bytes);
    return *out ? SQLITE_OK : SQLITE_NOMEM;
}

/* Newer versions of SQLite may read a part of a page, which would pass by its checksum. */
static int device_traits(sqlite3_file *file)
{
    int traits = pages_stored_methods(file)->xDeviceCharacteristics(file);

#ifdef SQLITE_IOCAP_SUBPAGE_READ
    traits &= ~SQLITE_IOCAP_SUBPAGE_READ;
#endif
    return traits;
}

/* Somebody else's database, or a newer format, is left as it is, to be refused for what it is. If
 * only damage makes it look so, its sum still fits the header that it had. */
static bool has_sums(sqlite3_file *file)
{
    uint8_t page[PAGE_BYTES], ours[PAGE_BYTES];
    sqlite3_int64 size;

    if (file->pMethods->xFileSize(file, &size) || !size)
        return true;
    int result = file->pMethods->xRead(file, page, PAGE_BYTES, 0);
    if (result != SQLITE_OK && result != SQLITE_IOERR_SHORT_READ)
        return true;
    memcpy(ours, page, PAGE_BYTES);
    ours[RESERVED_AT] = PAGE_SUM_BYTES;
    store_big_endian(ours + APPLICATION_AT, SCHEMA_APPLICATION_ID);
    for (unsigned format = 1; format <= META_FORMAT_NEWEST; format++) {
        store_big_endian(ours + VERSION_AT, format);
        if (!memcmp(ours, page, PAGE_BYTES) || load_big_endian(page + SUM_AT) == sum_of(ours, 0))
            return true;
    }
    return false;
}

static bool is_ours(const sqlite3_file *file)
{
    return file->pMethods && file->pMethods->xRead == read_page;
}

static void use_encryption(sqlite3_file *file, struct file *ours, struct pages_keyed *keyed,
                           int flags)
{
    enum meta_unit unit = META_TEMPORARY_PAGE;

    if (flags & SQLITE_OPEN_MAIN_DB)
        unit = META_PAGE;
    else if (flags & SQLITE_OPEN_WAL)
        unit = META_LOG_FRAME;
    ours->keyed = keyed;
    ours->encrypted = (struct encrypted_io){.cipher = keyed->cipher,
                                            .unit = unit,
                                            .read = read_by_handle,
                                            .write = write_by_handle,
                                            .file = file};
    ours->methods.xRead = read_encrypted;
    ours->methods.xWrite = write_encrypted;
    ours->methods.xTruncate = truncate_encrypted;
    ours->methods.xFileSize = size_of_encrypted;
    ours->methods.xDeviceCharacteristics = device_traits;
    if (ours->methods.xShmMap)
        ours->methods.xShmMap = map_private_index;
    if (ours->methods.iVersion > 2)
        ours->methods.iVersion = 2;
}

/* Open it through the system's VFS. If it is a volume file or the log of one, put our methods in
 * the place of those that move pages. */
static int open_file(sqlite3_vfs *vfs, const char *name, sqlite3_file *file, int flags,
                     int *out_flags)
{
    sqlite3_vfs *real = ((struct shim *)vfs)->real;
    struct pages_keyed *keyed = ((struct shim *)vfs)->keyed;
    struct file *ours = (struct file *)((char *)file + vfs->szOsFile) - 1;

    if (keyed && !(flags & (SQLITE_OPEN_MAIN_DB | SQLITE_OPEN_WAL | SQLITE_OPEN_TEMP_DB))) {
        file->pMethods = NULL;
        return SQLITE_CANTOPEN;
    }
    int result = real->xOpen(real, name, file, flags, out_flags);
    if (result)
        return result;
    *ours = (struct file){.methods = *file->pMethods, .real = file->pMethods};
    ours->methods.xTruncate = truncate_file;
    ours->methods.xSync = sync_file;
    ours->methods.xFileSize = size_of_file;
    if (keyed) {
        use_encryption(file, ours, keyed, flags);
    } else if ((flags & SQLITE_OPEN_WAL) && is_ours(sqlite3_database_file_object(name))) {
        ours->methods.xRead = read_log_page;
        ours->methods.xWrite = write_bytes;
    } else if ((flags & SQLITE_OPEN_MAIN_DB) && has_sums(file)) {
        ours->methods.xRead = read_page;
        ours->methods.xWrite = write_page;
        ours->methods.xDeviceCharacteristics = device_traits;
        if (ours->methods.iVersion > 2)
            ours->methods.iVersion = 2; /* Version 3 would let SQLite map the file. */
    }
    file->pMethods = &ours->methods;
    return SQLITE_OK;
}

/* SQLite makes a log where there is none. An empty file in memory stands in for that. */
static int open_to_read(sqlite3_vfs *vfs, const char *name, sqlite3_file *file, int flags,
                        int *out_flags)
{
    int reading = (flags & ~(SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE)) | SQLITE_OPEN_READONLY;
    int result;

    if ((flags & SQLITE_OPEN_WAL) && access(name, F_OK) != 0 && errno == ENOENT)
        result = empty_file_open(file);
    else
        result = open_file(vfs, name, file, reading, NULL);
    if (out_flags)
        *out_flags = flags;
    return result;
}

static int keep_file(sqlite3_vfs *vfs, const char *name, int sync_directory)
{
    (void)vfs, (void)name, (void)sync_directory;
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
    shim->vfs.szOsFile =
        (shim->vfs.szOsFile + align - 1) / align * align + (int)sizeof(struct file);
    shim->vfs.xOpen = open_file;
    if (shim == &shims[PAGES_NEVER_WRITTEN]) {
        shim->vfs.xOpen = open_to_read;
        shim->vfs.xDelete = keep_file;
    }
    shim->unlinked = shim->vfs;
    if (sqlite3_vfs_register(&shim->vfs, 0))
        shim->real = NULL;
}

static void add_shims(void)
{
    /* Counting its memory costs SQLite a lock for each allocation. This is our first call to it. In
     * a program that has made others it is refused, and SQLite is then only slower. */
    (void)sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
    add_shim(&shims[PAGES_UNLOCKED], "piggyfs-none", "unix-none");
    add_shim(&shims[PAGES_LOCKED], "piggyfs", "unix");
    add_shim(&shims[PAGES_NEVER_WRITTEN], "piggyfs-read", "unix-none");
}

const char *pages_vfs(enum pages_locking locking)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    if (pthread_once(&once, add_shims) != 0 || !shims[locking].real)
        return NULL;
    return shims[locking].vfs.zName;
}

struct pages_keyed *pages_keyed_new(const struct meta_cipher *cipher)
{
    struct pages_keyed *keyed = calloc(1, sizeof *keyed);

    if (!keyed)
        return NULL;
    keyed->cipher = cipher;
    keyed->index = log_index_new();
    bool made = keyed->index != NULL;
    for (enum pages_locking locking = 0; made && locking < PAGES_LOCKINGS; locking++) {
        const char *plain_name = pages_vfs(locking);
        struct shim *shim = &keyed->shims[locking];

        made = plain_name != NULL;
        if (!made)
            break;
        snprintf(keyed->names[locking], sizeof keyed->names[locking], "%s-%p", plain_name,
                 (void *)keyed);
        *shim = (struct shim){.real = shims[locking].real, .keyed = keyed};
        shim->vfs = shims[locking].unlinked;
        shim->vfs.zName = keyed->names[locking];
        made = sqlite3_vfs_register(&shim->vfs, 0) == SQLITE_OK;
    }
    if (made)
        return keyed;
    pages_keyed_free(keyed);
    return NULL;
}

void pages_keyed_free(struct pages_keyed *keyed)
{
    if (!keyed)
        return;
    for (enum pages_locking locking = 0; locking < PAGES_LOCKINGS; locking++)
        (void)sqlite3_vfs_unregister(&keyed->shims[locking].vfs); /* It may not be registered. */
    log_index_free(keyed->index);
    free(keyed);
}

const char *pages_keyed_vfs(const struct pages_keyed *keyed, enum pages_locking locking)
{
    return keyed->names[locking];
}

int pages_reserved_bytes(const struct meta *meta)
{
    return meta->cipher ? META_TRAILER_BYTES : PAGE_SUM_BYTES;
}

/* Returns false unless the file is open, and has our methods. */
static bool attach_spool(struct spool *spool, sqlite3 *db, enum spool_file which)
{
    int request = which == SPOOL_LOG ? SQLITE_FCNTL_JOURNAL_POINTER : SQLITE_FCNTL_FILE_POINTER;
    sqlite3_file *file = NULL;

    if (sqlite3_file_control(db, "main", request, &file) != SQLITE_OK || !file || !file->pMethods)
        return false;
    if (file->pMethods->xRead != read_encrypted &&
        file->pMethods->xRead != (which == SPOOL_LOG ? read_log_page : read_page))
        return false;
    our_part(file)->spool = spool;
    our_part(file)->which = which;
    return true;
}

int pages_add_spool(struct meta *meta)
{
    int err = spool_open(meta->db, &meta->spool);

    if (err)
        return sql_refuse(meta, err, strerror(-err));
    for (enum spool_file which = 0; which < SPOOL_FILES; which++)
        if (!attach_spool(meta->spool, meta->db, which) ||
            !attach_spool(meta->spool, meta->reader, which))
            return sql_refuse(meta, -EIO, "SQLite keeps no log for it");
    return sql_result(
        meta, sqlite3_file_control(meta->db, "main", SQLITE_FCNTL_FILE_POINTER, &meta->file));
}
