#include "tests/sim/volume_file.h"

#include "fs/base/bytes.h"
#include "fs/base/util.h"
#include "fs/store/sidecar.h"
#include "tests/sim/disk.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define HEADER_BYTES 100
#define FREE_PAGES_AT 36
#define FORMAT_AT 63 /* The lowest byte of user_version. */

enum {
    DATABASE,
    LOG,
    LOCK,
    NEW,
    NEW_LOG,
    KEPT_PARTS,
    INDEX = KEPT_PARTS, /* SQLite makes these two again. */
    NEW_INDEX,
    BALLAST,
    PARTS
};

static char *paths[PARTS];
static struct bytes copies[COPY_COUNT][KEPT_PARTS]; /* No data stands for no file. */

static void must(bool worked, unsigned part)
{
    if (!worked)
        fail("%s: %s", paths[part], strerror(errno));
}

static struct bytes load(unsigned part)
{
    int fd = open(paths[part], O_RDONLY);
    struct stat st;

    if (fd < 0 && errno == ENOENT)
        return (struct bytes){0};
    must(fd >= 0 && !fstat(fd, &st), part);
    struct bytes bytes = {mem_resize(NULL, (size_t)st.st_size + 1, 1), (size_t)st.st_size};

    must(read(fd, bytes.data, bytes.len) == st.st_size && !close(fd), part);
    return bytes;
}

static void store(unsigned part, struct bytes bytes)
{
    must(!unlink(paths[part]) || errno == ENOENT, part);
    if (!bytes.data)
        return;
    int fd = open(paths[part], O_WRONLY | O_CREAT, 0600);

    must(fd >= 0 && write(fd, bytes.data, bytes.len) == (ssize_t)bytes.len && !close(fd), part);
}

const char *volume_file_init(const char *scratch)
{
    static const char *const suffixes[PARTS] = {
        "",        "-wal", ".lock", SIDECAR_NEW, SIDECAR_NEW "-wal", "-shm", SIDECAR_NEW "-shm",
        ".ballast"};

    for (unsigned part = 0; part < PARTS; part++) {
        paths[part] = mem_printf("%s/volume%s", scratch, suffixes[part]);
        store(part, (struct bytes){0});
    }
    /* A sparse one saves filling it in every run. */
    store(BALLAST, (struct bytes){(uint8_t[1]){0}, 1});
    must(!truncate(paths[BALLAST], 64 * MIB), BALLAST);
    return paths[DATABASE];
}

bool volume_file_exists(void)
{
    return access(paths[DATABASE], F_OK) == 0;
}

bool volume_file_is_being_made(void)
{
    return access(paths[NEW], F_OK) == 0;
}

unsigned volume_file_format(void)
{
    struct bytes bytes = load(DATABASE);
    unsigned format = bytes.len >= HEADER_BYTES ? bytes.data[FORMAT_AT] : 0;

    free(bytes.data);
    return format;
}

void volume_file_copy(enum volume_copy copy)
{
    for (unsigned part = 0; part < KEPT_PARTS; part++) {
        free(copies[copy][part].data);
        copies[copy][part] = load(part);
    }
}

bool volume_file_put_back(enum volume_copy copy)
{
    if (copy != COPY_AT_CRASH && !copies[copy][DATABASE].data)
        return false;
    for (unsigned part = 0; part < BALLAST; part++)
        store(part, part < KEPT_PARTS ? copies[copy][part] : (struct bytes){0});
    return true;
}

bool volume_file_is(enum volume_copy copy)
{
    bool same = true;

    for (unsigned part = 0; part < KEPT_PARTS; part++) {
        struct bytes now = load(part), then = copies[copy][part];

        same &= !now.data == !then.data && now.len == then.len &&
                (!now.data || !then.data || memcmp(now.data, then.data, now.len) == 0);
        free(now.data);
    }
    return same;
}

void volume_file_delete(bool lock_too)
{
    store(DATABASE, (struct bytes){0});
    for (unsigned part = LOG; lock_too && part < BALLAST; part++)
        store(part, (struct bytes){0});
}

void volume_file_damage(void)
{
    struct bytes bytes = load(DATABASE);

    /* A flip in a free page may go unseen. */
    if (bytes.len > HEADER_BYTES && !bytes_load(bytes.data + FREE_PAGES_AT, 4) && one_in(2))
        bytes.data[below(one_in(4) ? HEADER_BYTES : bytes.len)] ^= BIT(below(8));
    else if (one_in(2))
        bytes.len = below(bytes.len / 2);
    else
        fill_randomly(bytes.data, min_u64(bytes.len, 8 * KIB));
    store(DATABASE, bytes);
    store(LOG, (struct bytes){0});
    free(bytes.data);
}
