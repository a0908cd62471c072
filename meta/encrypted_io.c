/* SQLite leaves the end of each page alone, and holds zeros there. When stored, that room has the
 * trailer, so pages and frames keep their lengths and the spool knows nothing of this.
 *
 * A frame of the log is encrypted together with its header, whose checksum is of the plain page.
 * Only the log's own header, which has no part of any page in it, stays clear. */
#include "meta/encrypted_io.h"

#include "meta/private.h"

#include <string.h>

static int unit_bytes(const struct encrypted_io *io)
{
    return io->unit == META_LOG_FRAME ? LOG_FRAME_BYTES : PAGE_BYTES;
}

int64_t encrypted_start(const struct encrypted_io *io)
{
    return io->unit == META_PAGE ? META_HEAD_BYTES : 0;
}

static int64_t stored_at(const struct encrypted_io *io, int64_t index)
{
    int64_t first = io->unit == META_LOG_FRAME ? LOG_HEADER_BYTES : encrypted_start(io);

    return first + index * unit_bytes(io);
}

/* SQLite asks for no page past the end of the file, unless the file has been cut short. The zeros
 * that it would take in that case have no tag. */
static int read_unit(const struct encrypted_io *io, int64_t index, uint8_t *data)
{
    size_t len = (size_t)unit_bytes(io) - META_TRAILER_BYTES;

    int result = io->read(io->file, data, unit_bytes(io), stored_at(io, index));
    if (result == SQLITE_IOERR_SHORT_READ)
        result = SQLITE_CORRUPT;
    if (result == SQLITE_OK &&
        !io->cipher->decrypt(io->cipher->key, io->unit, (uint64_t)index, data, len, data))
        result = SQLITE_CORRUPT;
    if (result == SQLITE_OK)
        memset(data + len, 0, META_TRAILER_BYTES);
    else
        memset(data, 0, (size_t)unit_bytes(io));
    return result;
}

/* `data` is encrypted in place. */
static int write_unit(const struct encrypted_io *io, int64_t index, uint8_t *data)
{
    static const uint8_t zeros[META_TRAILER_BYTES];
    size_t len = (size_t)unit_bytes(io) - META_TRAILER_BYTES;

    /* Whatever SQLite had put there would be lost. */
    if (memcmp(data + len, zeros, sizeof zeros) != 0)
        return SQLITE_IOERR_WRITE;
    io->cipher->encrypt(io->cipher->key, io->unit, (uint64_t)index, data, len, data);
    return io->write(io->file, data, unit_bytes(io), stored_at(io, index));
}

/* SQLite looks at the file's header before it looks for a log. After a crash the first page may be
 * torn, with the sound one in the log. So it is told that there is no header yet, and takes that
 * from the whole page later. */
static int read_file_header(const struct encrypted_io *io, void *data, int len, int64_t offset)
{
    uint8_t page[PAGE_BYTES];

    int result = read_unit(io, 0, page);
    memcpy(data, page + offset, (size_t)len);
    return result == SQLITE_CORRUPT ? SQLITE_IOERR_SHORT_READ : result;
}

int encrypted_read_frame(const struct encrypted_io *io, int64_t index,
                         uint8_t frame[LOG_FRAME_BYTES])
{
    return read_unit(io, index, frame);
}

/* Only recovery reads a header and its page in one call. A frame that fails its tag may be one that
 * a crash has torn. It comes back as zeros, which end the log as a wrong checksum does. */
static int read_log(const struct encrypted_io *io, void *data, int len, int64_t offset)
{
    if (offset + len <= LOG_HEADER_BYTES)
        return io->read(io->file, data, len, offset);
    if (len != LOG_FRAME_BYTES || (offset - LOG_HEADER_BYTES) % LOG_FRAME_BYTES != 0)
        return SQLITE_IOERR_READ;
    int result = read_unit(io, (offset - LOG_HEADER_BYTES) / LOG_FRAME_BYTES, data);
    return result == SQLITE_CORRUPT ? SQLITE_OK : result;
}

int encrypted_read(const struct encrypted_io *io, void *data, int len, int64_t offset)
{
    if (io->unit == META_LOG_FRAME)
        return read_log(io, data, len, offset);
    if (len == PAGE_BYTES && offset % PAGE_BYTES == 0)
        return read_unit(io, offset / PAGE_BYTES, data);
    if (offset + len < PAGE_BYTES)
        return read_file_header(io, data, len, offset);
    return SQLITE_IOERR_READ;
}

/* SQLite writes a frame's header, and its page in the next call. */
static int write_log(struct encrypted_io *io, const void *data, int len, int64_t offset)
{
    int64_t header_at = io->header_at;
    uint8_t frame[LOG_FRAME_BYTES];

    io->header_at = 0;
    if (offset == 0 && len == LOG_HEADER_BYTES)
        return io->write(io->file, data, len, offset);
    if (len == LOG_FRAME_HEADER_BYTES && (offset - LOG_HEADER_BYTES) % LOG_FRAME_BYTES == 0) {
        memcpy(io->header, data, sizeof io->header);
        io->header_at = offset;
        return SQLITE_OK;
    }
    if (len != PAGE_BYTES || header_at == 0 || offset != header_at + LOG_FRAME_HEADER_BYTES)
        return SQLITE_IOERR_WRITE;
    memcpy(frame, io->header, LOG_FRAME_HEADER_BYTES);
    memcpy(frame + LOG_FRAME_HEADER_BYTES, data, PAGE_BYTES);
    return write_unit(io, (header_at - LOG_HEADER_BYTES) / LOG_FRAME_BYTES, frame);
}

int encrypted_write(struct encrypted_io *io, const void *data, int len, int64_t offset)
{
    uint8_t page[PAGE_BYTES];

    if (io->unit == META_LOG_FRAME)
        return write_log(io, data, len, offset);
    if (len != PAGE_BYTES || offset % PAGE_BYTES != 0)
        return SQLITE_IOERR_WRITE;
    memcpy(page, data, PAGE_BYTES);
    return write_unit(io, offset / PAGE_BYTES, page);
}
