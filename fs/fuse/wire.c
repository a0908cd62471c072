/* Copying attributes field by field between our `struct stat` and the structures of linux/fuse.h,
 * for ops.c. wire.h says why libfuse is not left to do it. */
#include "fs/fuse/wire.h"

#include <assert.h>
#include <dirent.h>
#include <linux/fuse.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

/* libfuse 3.14 has no word for the kernel's flag, but lets us see its replies. */
#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 14) && defined(FUSE_HANDLE_KILLPRIV_V2)
#define CAN_CLEAR_SETID 1
#endif

/* How long the kernel may cache a name or attributes: a year, which stands for ever. */
#define CACHE_S (UINT64_C(365) * 86400)

/* The request that this thread serves. libfuse does not show an operation its bytes. */
static _Thread_local const struct fuse_buf *current_request;

void wire_process(struct fuse_session *session, const struct fuse_buf *request)
{
    current_request = request;
    fuse_session_process_buf(session, request);
    current_request = NULL;
}

static const struct fuse_in_header *request_head(void)
{
    /* libfuse leaves a request in a pipe only for a write_buf operation, and we have none. */
    assert(current_request && !(current_request->flags & FUSE_BUF_IS_FD));
    return current_request->mem;
}

#ifdef CAN_CLEAR_SETID

bool wire_we_clear_setid(void)
{
    const struct fuse_in_header *head = request_head();

    assert(head->opcode == FUSE_INIT);
    return ((const struct fuse_init_in *)(head + 1))->flags & FUSE_HANDLE_KILLPRIV_V2;
}

bool wire_clears_setid(void)
{
    const struct fuse_in_header *head = request_head();

    if (head->opcode == FUSE_WRITE)
        return ((const struct fuse_write_in *)(head + 1))->write_flags & FUSE_WRITE_KILL_SUIDGID;
    assert(head->opcode == FUSE_SETATTR);
    return ((const struct fuse_setattr_in *)(head + 1))->valid & FATTR_KILL_SUIDGID;
}

/* A reply is its header and then, unless it is an error, its body. */
static ssize_t send_reply(int fd, struct iovec *parts, int count, void *userdata)
{
    (void)userdata;
    if (current_request && request_head()->opcode == FUSE_INIT && count == 2 &&
        wire_we_clear_setid())
        ((struct fuse_init_out *)parts[1].iov_base)->flags |= FUSE_HANDLE_KILLPRIV_V2;
    return writev(fd, parts, count);
}

static ssize_t receive_request(int fd, void *data, size_t len, void *userdata)
{
    (void)userdata;
    return read(fd, data, len);
}

int wire_offer_to_clear_setid(struct fuse_session *session)
{
    static const struct fuse_custom_io io = {.writev = send_reply, .read = receive_request};

    return fuse_session_custom_io(session, &io, fuse_session_fd(session));
}

#else

bool wire_we_clear_setid(void)
{
    return false;
}

bool wire_clears_setid(void)
{
    return false;
}

int wire_offer_to_clear_setid(struct fuse_session *session)
{
    (void)session;
    return 0;
}

#endif

/* The kernel's seconds are declared unsigned, and hold a signed number. */
static struct timespec time_from_kernel(uint64_t seconds, uint32_t nanoseconds)
{
    return (struct timespec){.tv_sec = (int64_t)seconds, .tv_nsec = (long)nanoseconds};
}

struct stat wire_setattr_values(void)
{
    const struct fuse_in_header *head = request_head();
    assert(head->opcode == FUSE_SETATTR);
    const struct fuse_setattr_in *in = (const struct fuse_setattr_in *)(head + 1);

    return (struct stat){
        .st_mode = in->mode,
        .st_uid = in->uid,
        .st_gid = in->gid,
        .st_size = (off_t)in->size,
        .st_atim = time_from_kernel(in->atime, in->atimensec),
        .st_mtim = time_from_kernel(in->mtime, in->mtimensec),
        .st_ctim = time_from_kernel(in->ctime, in->ctimensec),
    };
}

static struct fuse_attr attr_for_kernel(const struct stat *st)
{
    return (struct fuse_attr){
        .ino = st->st_ino,
        .size = (uint64_t)st->st_size,
        .blocks = (uint64_t)st->st_blocks,
        .atime = (uint64_t)st->st_atim.tv_sec,
        .mtime = (uint64_t)st->st_mtim.tv_sec,
        .ctime = (uint64_t)st->st_ctim.tv_sec,
        .atimensec = (uint32_t)st->st_atim.tv_nsec,
        .mtimensec = (uint32_t)st->st_mtim.tv_nsec,
        .ctimensec = (uint32_t)st->st_ctim.tv_nsec,
        .mode = st->st_mode,
        .nlink = (uint32_t)st->st_nlink,
        .uid = st->st_uid,
        .gid = st->st_gid,
        .rdev = (uint32_t)st->st_rdev,
        .blksize = (uint32_t)st->st_blksize,
    };
}

/* Snapshots come and go without the kernel's knowledge. So it asks every time about the directory
 * that holds them, and about each name in there. */
static uint64_t attr_cache_s(uint64_t ino)
{
    return ino == FILES_SNAPSHOTS_INO ? 0 : CACHE_S;
}

static uint64_t name_cache_s(uint64_t ino)
{
    return ino > FILES_SNAPSHOTS_INO && meta_live_ino(ino) == META_ROOT_INO ? 0 : CACHE_S;
}

static struct fuse_entry_out entry_for_kernel(const struct files_entry *entry)
{
    return (struct fuse_entry_out){
        .nodeid = entry->st.st_ino,
        .generation = entry->generation,
        .entry_valid = name_cache_s(entry->st.st_ino),
        .attr_valid = attr_cache_s(entry->st.st_ino),
        .attr = attr_for_kernel(&entry->st),
    };
}

int wire_reply_attr(fuse_req_t req, const struct stat *st)
{
    struct fuse_attr_out out = {.attr_valid = attr_cache_s(st->st_ino),
                                .attr = attr_for_kernel(st)};

    return fuse_reply_buf(req, (const char *)&out, sizeof out);
}

int wire_reply_entry(fuse_req_t req, const struct files_entry *entry)
{
    struct fuse_entry_out out = entry_for_kernel(entry);

    return fuse_reply_buf(req, (const char *)&out, sizeof out);
}

size_t wire_add_name(char *out, size_t room, bool plus, const char *name,
                     const struct files_entry *entry, uint64_t cookie)
{
    struct fuse_dirent dirent = {
        .ino = entry->st.st_ino,
        .off = cookie,
        .namelen = (uint32_t)strlen(name),
        .type = IFTODT(entry->st.st_mode),
    };
    size_t dirent_at = plus ? offsetof(struct fuse_direntplus, dirent) : 0;
    size_t name_at = dirent_at + FUSE_NAME_OFFSET;
    size_t len = FUSE_DIRENT_ALIGN(name_at + dirent.namelen);

    if (len > room)
        return len;
    memset(out, 0, len);
    if (plus) {
        struct fuse_entry_out attributes = entry_for_kernel(entry);
        memcpy(out, &attributes, sizeof attributes);
    }
    memcpy(out + dirent_at, &dirent, FUSE_NAME_OFFSET);
    memcpy(out + name_at, name, dirent.namelen);
    return len;
}
