/* Making the parts of a store and joining them, before a volume is created, opened or recovered;
 * and freeing them at the end. */
#include "fs/store/assemble.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/crypt/cipher.h"
#include "fs/format/codes.h"
#include "fs/format/root.h"
#include "fs/journal/journal.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/segment/segment.h"
#include "fs/store/catalog.h"
#include "fs/store/checkpoint.h"
#include "fs/store/commit.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/save.h"
#include "fs/store/sidecar.h"
#include "fs/store/store.h"
#include "fs/store/threads.h"
#include "fs/store/unsealed.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define ASLEEP_AFTER_MS (4 * 60 * 1000) /* Disks are seldom set to spin down sooner. */
#define SPIN_UP_MS 30000                /* Allowed for a disk that may have been asleep. */

int store_canonical_path(const char *path, char **out)
{
    if (!path[0])
        return log_fail(-EINVAL, "the volume file's path is empty");
    char *plain = mem_printf("%s%s", path[0] == '/' ? "" : "./", path); /* Never a bucket. */
    int err = node_canonical(plain, out);
    free(plain);
    return err;
}

/* These three are what the members need of the parts above them: see struct members_options. */
static void on_publish(void *arg, const struct root *root)
{
    struct store *store = arg;

    saver_want_save(store->saver);
    sidecar_save_locations(store->lock_fd, root);
}

static void on_long_journal(void *arg)
{
    struct store *store = arg;

    checkpoint_want(store->checkpointer);
}

static int get_used_bytes(void *arg, unsigned slot, uint64_t *bytes)
{
    struct store *store = arg;

    int err = meta_node_used(store_lock(store), slot, bytes);
    err = rows_result(store->rows, err);
    store_unlock(store);
    return err;
}

/* How firmly the nodes are held against other users of the volume. */
static enum node_hold hold_for(enum store_mode mode)
{
    if (mode == STORE_WRITE)
        return NODE_HOLD_EXCLUSIVE;
    return mode == STORE_READ ? NODE_HOLD_SHARED : NODE_HOLD_NONE;
}

static struct members *new_members(struct store *store)
{
    const struct store_options *given = &store->options;
    struct members_options options = {
        .path = store->path,
        .node = {.deadline_ms = given->deadline_ms ? given->deadline_ms : STORE_DEADLINE_MS,
                 .inline_io = given->inline_work,
                 .asleep_after_ms = ASLEEP_AFTER_MS,
                 .spin_up_ms = SPIN_UP_MS},
        .wait_ms = given->wait_ms,
        .codes = store->codes,
        .arg = store,
        .on_publish = on_publish,
        .on_long_journal = on_long_journal,
        .get_used_bytes = get_used_bytes,
    };
    struct stat volume_file;

    /* If root runs us, what we make on an unlabelled node goes to the volume file's owner. */
    if (store->path && stat(store->path, &volume_file) == 0) {
        options.node.owner_uid = volume_file.st_uid;
        options.node.owner_gid = volume_file.st_gid;
    }
    return members_new(&options, hold_for(given->mode));
}

/* Every part is made even if an earlier step has failed, so that store_abandon has one case. */
int store_new(const char *path, const struct store_options *options, struct store **out)
{
    struct store *store = mem_zalloc(1, sizeof *store);

    *out = store;
    store->options = *options;
    store->lock_fd = -1;
    int path_err = store_canonical_path(path, &store->path);

    store->codes = codes_new();
    store->members = new_members(store);
    int segments_err =
        segment_io_open(store->members, store->codes, options->inline_work, &store->segments);
    store->journal = journal_new(store->members);
    store->rows = rows_new(store->path);
    store->census = census_new(options->assume_large);
    store->catalog = catalog_new(store->rows, store->members, store->segments);
    int unsealed_err = unsealed_open(store->rows, store->members, store->segments, store->catalog,
                                     options->inline_work, &store->unsealed);
    store->saver = saver_new(store->rows, store->members, store->journal, store->census);
    store->committer =
        commit_new(store->rows, store->members, store->journal, store->unsealed, store->saver);
    store->checkpointer =
        checkpoint_new(store->rows, store->members, store->segments, store->journal, store->catalog,
                       store->committer, options->assume_large);

    if (path_err)
        return path_err;
    return segments_err ? segments_err : unsealed_err;
}

void store_only_read(struct store *store)
{
    store->options.mode = STORE_READ;
    members_set_hold(store->members, hold_for(STORE_READ));
}

void store_abandon(struct store *store)
{
    store_stop_threads(store);

    /* Seals and decodes may still be running, and a request of theirs that fails can lead to
     * on_long_journal. So their threads end before the checkpointer goes. */
    commit_free(store->committer);
    unsealed_close(store->unsealed);
    segment_io_close(store->segments);
    checkpoint_free(store->checkpointer);
    saver_free(store->saver);
    catalog_free(store->catalog);
    rows_free(store->rows);
    census_free(store->census);
    journal_free(store->journal);
    members_free(store->members);
    codes_free(store->codes);
    master_key_free(store->key);
    if (store->lock_fd >= 0)
        close(store->lock_fd);
    map_clear(&store->regions.written);
    free(store->path);
    free(store);
}
