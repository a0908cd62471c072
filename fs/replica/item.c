/* Writing and reading items. A stream is input, so no count in it is believed before the things
 * that it counts have come. */
#include "fs/replica/item.h"

#include "fs/base/util.h"
#include "fs/files/files.h"
#include "fs/snapshots/snapshots.h"
#include "fs/store/rewrite.h"

#include <errno.h>
#include <string.h>

#define NS_PER_S 1000000000
#define COOKIE_MAX (UINT64_C(1) << 62)
#define ALL_FLAGS (REWRITE_NAMES | REWRITE_XATTRS | ITEM_FRESH)

/* A stream must not be able to use up the receiver's numbers. */
#define INO_LIMIT_MAX (UINT64_C(1) << (META_INO_BITS - 1))

static bool is_zero(const uint8_t id[META_SNAPSHOT_ID_BYTES])
{
    static const uint8_t zeros[META_SNAPSHOT_ID_BYTES];

    return memcmp(id, zeros, sizeof zeros) == 0;
}

bool item_header_is_full(const struct item_header *header)
{
    return is_zero(header->start.from_id);
}

static void put_text(struct stream_out *out, const char *text)
{
    stream_put_uint(out, strlen(text), 2);
    stream_put(out, text, strlen(text));
}

/* `text` has room for `most` characters and a NUL. */
static void get_text(struct stream_in *in, char *text, size_t most)
{
    size_t len = stream_get_uint(in, 2);

    stream_require(in, len >= 1 && len <= most, "a name or a target is empty or too long");
    if (in->err)
        len = 0;
    stream_get(in, text, len);
    text[len] = '\0';
    stream_require(in, strlen(text) == len, "a name or a target holds a NUL");
}

void item_put_header(struct stream_out *out, const struct item_header *header)
{
    put_text(out, header->snapshot.name);
    stream_put(out, header->snapshot.id, sizeof header->snapshot.id);
    stream_put_uint(out, (uint64_t)header->snapshot.created, 8);
    stream_put(out, header->start.from_id, sizeof header->start.from_id);
    stream_put_uint(out, header->start.ino, 8);
    stream_put_uint(out, header->start.offset, 8);
    stream_put_uint(out, header->ino_limit, 8);

    /* The receiver can then refuse at once, or leave a token however soon the stream is cut. */
    stream_flush(out);
}

void item_reader_open(struct item_reader *reader, struct stream_source source)
{
    struct item_header *header = &reader->header;
    struct stream_in *in = &reader->in;

    *reader = (struct item_reader){0};
    stream_in_open(in, source);
    get_text(in, header->snapshot.name, META_SNAPSHOT_NAME_MAX);
    stream_get(in, header->snapshot.id, sizeof header->snapshot.id);
    header->snapshot.created = (int64_t)stream_get_uint(in, 8);
    memcpy(header->start.id, header->snapshot.id, sizeof header->start.id);
    stream_get(in, header->start.from_id, sizeof header->start.from_id);
    header->start.ino = stream_get_uint(in, 8);
    header->start.offset = stream_get_uint(in, 8);
    header->ino_limit = stream_get_uint(in, 8);

    stream_require(in,
                   !snapshots_name_fault(header->snapshot.name) && !is_zero(header->snapshot.id),
                   "its snapshot's name or id is impossible");
    stream_require(in,
                   header->ino_limit <= INO_LIMIT_MAX && header->start.ino < header->ino_limit &&
                       header->start.offset <= (header->start.ino ? FILES_SIZE_MAX : 0),
                   "its header has impossible numbers");
    reader->ino = sub_or_0(header->start.ino, 1);
}

static void put_time(struct stream_out *out, struct timespec time)
{
    stream_put_uint(out, (uint64_t)time.tv_sec, 8);
    stream_put_uint(out, (uint64_t)time.tv_nsec, 4);
}

static struct timespec get_time(struct stream_in *in)
{
    int64_t seconds = (int64_t)stream_get_uint(in, 8);
    uint64_t nanoseconds = stream_get_uint(in, 4);

    stream_require(in, nanoseconds < NS_PER_S, "a time is impossible");
    return (struct timespec){seconds, (long)(nanoseconds % NS_PER_S)};
}

static void put_fields(struct stream_out *out, const struct version *version)
{
    const struct meta_inode *inode = &version->inode;

    stream_put_uint(out, inode->generation, 8);
    stream_put_uint(out, inode->mode, 2);
    stream_put_uint(out, inode->uid, 4);
    stream_put_uint(out, inode->gid, 4);
    stream_put_uint(out, inode->nlink, 4);
    put_time(out, inode->atime);
    put_time(out, inode->mtime);
    put_time(out, inode->ctime);
    if (S_ISREG(inode->mode))
        stream_put_uint(out, inode->size, 8);
    if (S_ISCHR(inode->mode) || S_ISBLK(inode->mode))
        stream_put_uint(out, inode->rdev, 8);
    if (S_ISLNK(inode->mode))
        put_text(out, version->target);
    if (S_ISDIR(inode->mode)) {
        stream_put_uint(out, meta_live_ino(inode->parent), 8);
        stream_put_uint(out, inode->next_cookie, 8);
    }
}

static uint64_t get_ino(struct item_reader *reader)
{
    uint64_t ino = stream_get_uint(&reader->in, 8);

    stream_require(&reader->in, ino >= META_ROOT_INO && ino < reader->header.ino_limit,
                   "an inode's number is impossible");
    return ino;
}

static void get_fields(struct item_reader *reader, struct version *version)
{
    struct meta_inode *inode = &version->inode;
    struct stream_in *in = &reader->in;

    inode->generation = stream_get_uint(in, 8);
    inode->mode = (uint32_t)stream_get_uint(in, 2);
    inode->uid = (uint32_t)stream_get_uint(in, 4);
    inode->gid = (uint32_t)stream_get_uint(in, 4);
    inode->nlink = stream_get_uint(in, 4);
    inode->atime = get_time(in);
    inode->mtime = get_time(in);
    inode->ctime = get_time(in);
    stream_require(in, inode->nlink > 0, "an inode has no links");

    if (S_ISREG(inode->mode)) {
        inode->size = stream_get_uint(in, 8);
        stream_require(in, inode->size <= FILES_SIZE_MAX, "a file is too large");
    } else if (S_ISCHR(inode->mode) || S_ISBLK(inode->mode)) {
        inode->rdev = stream_get_uint(in, 8);
    } else if (S_ISLNK(inode->mode)) {
        version->target = mem_zalloc(FILES_TARGET_MAX + 1, 1);
        get_text(in, version->target, FILES_TARGET_MAX);
        inode->size = strlen(version->target);
    } else if (S_ISDIR(inode->mode)) {
        inode->parent = get_ino(reader);
        inode->next_cookie = stream_get_uint(in, 8);
        stream_require(in,
                       inode->next_cookie >= META_FIRST_COOKIE && inode->next_cookie <= COOKIE_MAX,
                       "a place in a listing is impossible");
    } else {
        stream_require(in, S_ISFIFO(inode->mode) || S_ISSOCK(inode->mode),
                       "an inode has no known type");
    }
}

static void put_names(struct stream_out *out, const struct version *version)
{
    stream_put_uint(out, version->name_count, 4);
    for (size_t i = 0; i < version->name_count; i++) {
        stream_put_uint(out, meta_live_ino(version->names[i].dir), 8);
        stream_put_uint(out, version->names[i].cookie, 8);
        put_text(out, version->names[i].text);
    }
}

static bool is_possible_name(const struct meta_name *name)
{
    if (name->dir == META_ROOT_INO && strcmp(name->text, META_SNAPSHOTS_NAME) == 0)
        return false;
    return !strchr(name->text, '/') && strcmp(name->text, ".") != 0 &&
           strcmp(name->text, "..") != 0;
}

static void get_names(struct item_reader *reader, struct version *version)
{
    struct stream_in *in = &reader->in;
    uint64_t count = stream_get_uint(in, 4);

    stream_require(in, count <= FILES_LINK_MAX, "an inode has too many names");
    while (version->name_count < count && !in->err) {
        version->names = mem_grow(version->names, version->name_count, sizeof *version->names);
        struct meta_name *name = &version->names[version->name_count++];

        name->dir = get_ino(reader);
        name->cookie = stream_get_uint(in, 8);
        get_text(in, name->text, META_NAME_MAX);
        stream_require(in, is_possible_name(name), "a name is impossible");
        stream_require(in, name->cookie >= META_FIRST_COOKIE && name->cookie < COOKIE_MAX,
                       "a place in a listing is impossible");
    }
    stream_require(in, version_sort_names(version), "an inode has one name twice");
}

static void put_xattrs(struct stream_out *out, const struct version *version)
{
    stream_put_uint(out, version->xattr_count, 4);
    for (size_t i = 0; i < version->xattr_count; i++) {
        put_text(out, version->xattrs[i].name);
        stream_put_uint(out, version->xattrs[i].len, 4);
        stream_put(out, version->xattrs[i].value, version->xattrs[i].len);
    }
}

static void get_xattrs(struct stream_in *in, struct version *version)
{
    uint64_t count = stream_get_uint(in, 4), name_bytes = 0, value_bytes = 0;

    while (version->xattr_count < count && !in->err) {
        char name[FILES_NAME_MAX + 1];

        get_text(in, name, FILES_NAME_MAX);
        uint64_t len = stream_get_uint(in, 4);
        name_bytes += strlen(name) + 1;
        value_bytes += len;
        stream_require(in,
                       name_bytes <= FILES_XATTR_LIST_MAX && value_bytes <= FILES_XATTR_TOTAL_MAX,
                       "an inode has too many extended attributes");
        if (in->err)
            return;

        size_t index = version->xattr_count++;
        version->xattrs = mem_grow(version->xattrs, index, sizeof *version->xattrs);
        struct version_xattr *xattr = &version->xattrs[index];
        *xattr = (struct version_xattr){mem_printf("%s", name), mem_zalloc(len + 1, 1), len};
        stream_get(in, xattr->value, len);
        stream_require(in, files_xattr_is_valid(version->inode.mode, name, xattr->value, len),
                       "an extended attribute is impossible");
        stream_require(in, index == 0 || strcmp(version->xattrs[index - 1].name, name) < 0,
                       "extended attributes are out of order");
    }
}

void item_put(struct stream_out *out, const struct item *item)
{
    stream_put_uint(out, item->kind, 1);
    if (item->kind == ITEM_REMOVE || item->kind == ITEM_INODE)
        stream_put_uint(out, item->ino, 8);
    if (item->kind == ITEM_DATA || item->kind == ITEM_HOLE) {
        stream_put_uint(out, item->start, 8);
        stream_put_uint(out, item->length, 8);
    }
    if (item->kind != ITEM_INODE)
        return;

    stream_put_uint(out, item->flags, 1);
    put_fields(out, &item->version);
    if (item->flags & REWRITE_NAMES)
        put_names(out, &item->version);
    if (item->flags & REWRITE_XATTRS)
        put_xattrs(out, &item->version);
}

static void get_next_ino(struct item_reader *reader, struct item *out)
{
    const struct meta_stream_place *start = &reader->header.start;

    out->ino = get_ino(reader);
    stream_require(&reader->in, out->ino > reader->ino, "its inodes are out of order");
    reader->ino = out->ino;
    reader->offset = out->ino == start->ino ? start->offset : 0;
    reader->size = 0;
}

static void get_inode(struct item_reader *reader, struct item *out)
{
    struct stream_in *in = &reader->in;
    struct version *version = &out->version;

    get_next_ino(reader, out);
    out->flags = (unsigned)stream_get_uint(in, 1);
    stream_require(in, (out->flags & ~(unsigned)ALL_FLAGS) == 0, "an inode has unknown flags");
    version->exists = true;
    version->inode.ino = out->ino;
    get_fields(reader, version);
    if (out->flags & REWRITE_NAMES)
        get_names(reader, version);
    if (out->flags & REWRITE_XATTRS)
        get_xattrs(in, version);
    if (out->ino == META_ROOT_INO)
        stream_require(in, S_ISDIR(version->inode.mode) && !(out->flags & ITEM_FRESH),
                       "it replaces the root directory");
    if (S_ISREG(version->inode.mode))
        reader->size = version->inode.size;
}

static void get_range(struct item_reader *reader, struct item *out)
{
    out->ino = reader->ino;
    out->start = stream_get_uint(&reader->in, 8);
    out->length = stream_get_uint(&reader->in, 8);
    stream_require(&reader->in,
                   out->start >= reader->offset && out->start < reader->size && out->length > 0 &&
                       out->length <= reader->size - out->start,
                   "a range is out of order, or outside its file");
    reader->offset = out->start + out->length;
}

void item_get(struct item_reader *reader, struct item *out)
{
    struct stream_in *in = &reader->in;
    uint64_t kind = stream_get_uint(in, 1);

    *out = (struct item){0};
    stream_require(in, kind <= ITEM_HOLE, "an item is of no known kind");
    if (kind == ITEM_END) {
        stream_expect_end(in);
    } else if (kind == ITEM_REMOVE) {
        get_next_ino(reader, out);
        stream_require(in, out->ino != META_ROOT_INO, "it removes the root directory");
    } else if (kind == ITEM_INODE) {
        get_inode(reader, out);
    } else {
        get_range(reader, out);
    }
    out->kind = in->err ? ITEM_END : (enum item_kind)kind;
}
