/* A stream is the diff of two snapshots, or of one and nothing, by inode number. So there are no
 * paths to resolve, and no renames to put in order.
 *
 * 1. What has changed is told by when rows were born, never by times. A range that has lost its
 *    bytes is sent as a hole.
 * 2. The same two snapshots always give the same inodes in the same order, so a stream can begin at
 *    any place in that order. */
#include "fs/replica/send.h"

#include "fs/base/interrupt.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/token.h"
#include "fs/replica/item.h"
#include "fs/snapshots/find.h"
#include "fs/store/parts.h"
#include "fs/store/rewrite.h"
#include "fs/store/versions.h"
#include "meta/compare.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define HOLDS_PER_REST 1024

struct sender {
    struct store *store;
    struct files *files;
    struct item_header header;
    uint64_t view, from_view; /* The second is 0 in a full stream. */
    struct stream_out out;
    unsigned holds;
    struct meta_differences differences;
};

static struct meta *lock(struct sender *sender)
{
    if (++sender->holds % HOLDS_PER_REST == 0)
        store_give_way(sender->store);
    return store_lock_to_read(sender->store);
}

static int find_resumed_base(struct sender *sender, struct meta *meta, const char *token,
                             struct meta_snapshot *from)
{
    struct item_header *header = &sender->header;

    if (!token_read(token, &header->start))
        return log_fail(-EINVAL, "that is no token: take it from piggyfs status on the receiver");
    if (memcmp(header->start.id, header->snapshot.id, sizeof header->start.id) != 0 ||
        header->start.ino >= header->ino_limit)
        return log_fail(-EINVAL, "the token is for another snapshot than %s",
                        header->snapshot.name);
    if (item_header_is_full(header))
        return 0;

    int err = meta_snapshot_with_id(meta, header->start.from_id, from);
    if (err == -ENOENT)
        log_error("the stream began from a snapshot that %s no longer has: send a new one",
                  store_path(sender->store));
    return err;
}

/* Find both snapshots, and keep them from being deleted. */
static int take_snapshots(struct sender *sender, struct meta *meta,
                          const struct send_request *request)
{
    struct item_header *header = &sender->header;
    struct meta_snapshot from = {0};

    int err = snapshots_find_locked(sender->store, meta, request->name, &header->snapshot);
    if (!err)
        err = meta_inode_limit(meta, &header->ino_limit);
    if (!err && request->from)
        err = snapshots_find_locked(sender->store, meta, request->from, &from);
    else if (!err && request->token)
        err = find_resumed_base(sender, meta, request->token, &from);
    if (err)
        return err;
    if (from.name[0] && from.number >= header->snapshot.number)
        return log_fail(-EINVAL, "snapshot %s is not older than %s", from.name, request->name);

    memcpy(header->start.from_id, from.id, sizeof from.id);
    sender->view = meta_snapshot_view(&header->snapshot);
    store_use_view(sender->store, sender->view);
    if (from.name[0]) {
        sender->from_view = meta_snapshot_view(&from);
        store_use_view(sender->store, sender->from_view);
    }
    return 0;
}

static void leave_snapshots(struct sender *sender)
{
    store_lock_to_read(sender->store);
    store_leave_view(sender->store, sender->view);
    if (sender->from_view)
        store_leave_view(sender->store, sender->from_view);
    store_unlock(sender->store);
}

/* Returning 1 ends the search for paths. */
static int log_unreadable(void *name, const char *path)
{
    log_error("cannot read /" META_SNAPSHOTS_NAME
              "/%s%s, so the stream ends here: see piggyfs status",
              (const char *)name, path);
    return 1;
}

/* `ino` is the snapshot's. */
static int send_range(struct sender *sender, uint64_t ino, const struct item *range)
{
    item_put(&sender->out, range);
    for (uint64_t done = 0; range->kind == ITEM_DATA && done < range->length && !sender->out.err;) {
        size_t len = min_u64(range->length - done, STREAM_PIECE_MAX), got = 0;
        void *room = stream_room(&sender->out, &len);

        int err = files_read(sender->files, ino, range->start + done, room, len, &got);
        if (!err && got != len)
            err = -EIO;
        if (err == -EIO)
            (void)snapshots_unlock(
                sender->store,
                meta_inode_paths(lock(sender), ino, log_unreadable, sender->header.snapshot.name));
        if (err)
            return err;
        stream_filled(&sender->out, len);
        done += len;
    }
    return sender->out.err;
}

/* Join the differences from *next on that follow each other, and are all data or all holes. */
static struct item join_ranges(const struct meta_differences *differences, size_t *next)
{
    const struct meta_extent *first = &differences->ranges[*next];
    struct item item = {.kind = first->segment ? ITEM_DATA : ITEM_HOLE, .start = first->start};

    for (; *next < differences->count; ++*next) {
        const struct meta_extent *range = &differences->ranges[*next];

        if (range->start != item.start + item.length || !range->segment != !first->segment)
            break;
        item.length += range->length;
    }
    return item;
}

/* The inode's item is put before its first range, unless *announced. What lies past the new size
 * the receiver removes by itself. */
static int send_bytes(struct sender *sender, struct meta_inode before, const struct item *inode,
                      bool *announced)
{
    const struct meta_stream_place *start = &sender->header.start;
    const struct meta_inode *after = &inode->version.inode;
    int err = 0;

    before.size = min_u64(before.size, after->size);
    for (uint64_t from = inode->ino == start->ino ? start->offset : 0;
         from < after->size && !err;) {
        err = meta_compare_extents(lock(sender), &before, after, &from, &sender->differences);
        err = snapshots_unlock(sender->store, err);
        for (size_t next = 0; next < sender->differences.count && !err;) {
            struct item range = join_ranges(&sender->differences, &next);

            if (!*announced)
                item_put(&sender->out, inode);
            *announced = true;
            err = send_range(sender, after->ino, &range);
        }
    }
    return err;
}

static bool same_time(struct timespec one, struct timespec other)
{
    return one.tv_sec == other.tv_sec && one.tv_nsec == other.tv_nsec;
}

/* A new access time alone is not worth sending: a backup gives one to every file. */
static bool same_fields(const struct meta_inode *one, const struct meta_inode *other)
{
    return one->generation == other->generation && one->mode == other->mode &&
           one->uid == other->uid && one->gid == other->gid && one->nlink == other->nlink &&
           one->rdev == other->rdev && one->size == other->size &&
           same_time(one->mtime, other->mtime) && same_time(one->ctime, other->ctime) &&
           meta_live_ino(one->parent) == meta_live_ino(other->parent) &&
           one->next_cookie == other->next_cookie;
}

static unsigned flags_for(const struct version *before, const struct version *after)
{
    unsigned flags =
        before->exists || meta_live_ino(after->inode.ino) == META_ROOT_INO ? 0 : ITEM_FRESH;

    if (!before->exists || !versions_have_same_xattrs(before, after))
        flags |= REWRITE_XATTRS;
    if (before->name_count != after->name_count)
        flags |= REWRITE_NAMES;
    for (size_t i = 0; i < after->name_count; i++)
        if (!version_has_name(before, &after->names[i]))
            flags |= REWRITE_NAMES;
    return flags;
}

static int send_changes(struct sender *sender, struct version *before, struct item *item)
{
    const struct version *after = &item->version;
    int err = 0;

    if (before->exists && !versions_are_one_kind(before, after))
        version_free(before);
    item->flags = flags_for(before, after);

    bool announced = item->flags || !same_fields(&before->inode, &after->inode);
    if (announced)
        item_put(&sender->out, item);
    if (S_ISREG(after->inode.mode))
        err = send_bytes(sender, before->inode, item, &announced);
    return err;
}

static int send_inode(struct sender *sender, uint64_t ino)
{
    struct item item = {.kind = ITEM_INODE, .ino = ino};
    struct version before = {0};
    struct meta *meta = lock(sender);

    int err = version_load(meta, sender->view, ino, &item.version);
    if (!err && sender->from_view)
        err = version_load(meta, sender->from_view, ino, &before);
    err = snapshots_unlock(sender->store, err);

    if (!err && item.version.exists)
        err = send_changes(sender, &before, &item);
    else if (!err && before.exists)
        item_put(&sender->out, &(struct item){.kind = ITEM_REMOVE, .ino = ino});
    version_free(&before);
    version_free(&item.version);
    if (!err && sender->holds % 64 == 0 && interrupt_requested())
        err = -EINTR;
    return err ? err : sender->out.err;
}

static int send_all_inodes(struct sender *sender)
{
    uint64_t ino = sub_or_0(sender->header.start.ino, 1);

    for (;;) {
        int err = snapshots_unlock(sender->store, meta_inode_next(lock(sender), ino, &ino));
        if (err)
            return err == -ENOENT ? 0 : err;
        err = send_inode(sender, ino);
        if (err)
            return err;
    }
}

static int send_changed_inodes(struct sender *sender)
{
    struct id_set changed = {0};
    uint64_t ino;

    int err = versions_find_changed(sender->store, sender->from_view, sender->view, &changed);
    struct id_cursor cursor = id_cursor_open(&changed);
    while (!err && id_cursor_next(&cursor, &ino))
        if (ino >= sender->header.start.ino)
            err = send_inode(sender, ino);
    id_cursor_close(&cursor);
    id_set_clear(&changed);
    return err;
}

static int write_stream(struct sender *sender, struct stream_sink sink)
{
    stream_out_open(&sender->out, sink);
    item_put_header(&sender->out, &sender->header);
    int err = sender->from_view ? send_changed_inodes(sender) : send_all_inodes(sender);
    if (!err) {
        item_put(&sender->out, &(struct item){.kind = ITEM_END});
        stream_flush(&sender->out);
        err = sender->out.err;
    }
    if (err && err != -EINTR && !sender->out.err)
        log_errno(err, "cannot send snapshot %s", sender->header.snapshot.name);
    stream_out_close(&sender->out);
    return err;
}

int send_snapshot(struct store *store, struct files *files, const struct send_request *request,
                  struct stream_sink sink)
{
    struct sender *sender = mem_zalloc(1, sizeof *sender);

    sender->store = store;
    sender->files = files;
    int err = snapshots_need_format2(store);
    if (!err)
        err = snapshots_unlock(store, take_snapshots(sender, store_lock_to_read(store), request));
    if (!err) {
        err = write_stream(sender, sink);
        leave_snapshots(sender);
    }
    free(sender);
    return err;
}
