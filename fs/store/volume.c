/* Making and freeing the state of a volume, and the threads that run beside its users. */
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/cache.h"
#include "fs/store/checkpoint.h"
#include "fs/store/commit.h"
#include "fs/store/shape.h"
#include "fs/store/unsealed.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define SEALERS 3
#define ASLEEP_AFTER_MS (4 * 60 * 1000) /* Disks are seldom set to spin down sooner. */
#define SPIN_UP_MS 30000
#define COMMIT_INTERVAL_MS 2000
#define CHECKPOINT_RETRY_MS 5000

int volume_canonical_path(const char *path, char **out)
{
    if (!path[0])
        return log_fail(-EINVAL, "the volume file's path is empty");
    char *plain = mem_printf("%s%s", path[0] == '/' ? "" : "./", path); /* Never a bucket. */
    int err = node_canonical(plain, out);
    free(plain);
    return err;
}

int volume_new(const char *path, const struct store_options *options, struct store **out)
{
    struct store *store = *out = mem_zalloc(1, sizeof *store);

    store->options = *options;
    store->node_options = (struct node_options){
        .deadline_ms = options->deadline_ms ? options->deadline_ms : STORE_DEADLINE_MS,
        .inline_io = options->inline_work,
        .asleep_after_ms = ASLEEP_AFTER_MS,
        .spin_up_ms = SPIN_UP_MS,
    };
    store->lock_fd = -1;
    store->opening = true;
    mutex_init(&store->checkpoint_lock, LOCK_CHECKPOINT);
    mutex_init(&store->admin, LOCK_MEMBERS_ADMIN);
    mutex_init(&store->lock, LOCK_ROWS);
    mutex_init(&store->state, LOCK_MEMBERS_STATE);
    mutex_init(&store->journal.lock, LOCK_JOURNAL);
    cond_init(&store->changed);
    cond_init(&store->tick);
    TAILQ_INIT(&store->unsealed);

    int err = volume_canonical_path(path, &store->path);
    struct stat volume_file;
    if (!err && stat(store->path, &volume_file) == 0) {
        store->node_options.owner_uid = volume_file.st_uid;
        store->node_options.owner_gid = volume_file.st_gid;
    }
    if (!err)
        err = cache_open(store, &store->cache);
    return err ? err : pool_open("seal", options->inline_work ? 0 : SEALERS, &store->sealers);
}

/* Wait until `until`, or, if `eager`, until a checkpoint is due. False once the store is closing.
 */
static bool rest(struct store *store, uint64_t until, bool eager)
{
    mutex_lock(&store->lock);
    for (uint64_t now; !store->closing && (now = clock_ms()) < until;) {
        if (eager && checkpoint_due(store))
            break;
        cond_wait_ms(&store->tick, &store->lock, until - now);
    }
    bool open = !store->closing;
    mutex_unlock(&store->lock);
    return open;
}

static void *run_commits(void *arg)
{
    for (uint64_t next = clock_ms() + COMMIT_INTERVAL_MS; rest(arg, next, false);) {
        next = clock_ms() + COMMIT_INTERVAL_MS;
        (void)commit_tick(arg); /* It has logged the cause, and fsync reports it. */
    }
    return NULL;
}

static void *run_checkpoints(void *arg)
{
    for (bool failed = false;
         rest(arg, clock_ms() + (failed ? CHECKPOINT_RETRY_MS : 500), !failed);)
        failed = checkpoint_due(arg) && checkpoint_take(arg);
    return NULL;
}

int volume_start_threads(struct store *store)
{
    if (store->options.inline_work)
        return 0;
    int err = thread_start(&store->threads[0], "commit", run_commits, store);
    store->thread_count += !err;
    if (!err)
        err = thread_start(&store->threads[1], "checkpoint", run_checkpoints, store);
    store->thread_count += !err;
    return err;
}

void volume_stop_threads(struct store *store)
{
    mutex_lock(&store->lock);
    store->closing = true;
    cond_wake(&store->tick);
    mutex_unlock(&store->lock);
    while (store->thread_count)
        thread_join(store->threads[--store->thread_count]);
}

void store_abandon(struct store *store)
{
    volume_stop_threads(store);
    pool_close(store->sealers);
    cache_close(store->cache);
    commit_discard(store);
    for (struct unsealed *unsealed = TAILQ_FIRST(&store->unsealed), *next; unsealed;
         unsealed = next) {
        next = TAILQ_NEXT(unsealed, link);
        unsealed_remove(store, unsealed);
    }
    meta_close(store->meta);
    for (unsigned id = 0; id < STORE_MAX_NODES; id++) {
        node_io_free(store->members[id].scout);
        node_close(store->members[id].node);
    }
    for (size_t i = 0; i < store->retired_count; i++)
        node_close(store->retired[i]);
    if (store->lock_fd >= 0)
        close(store->lock_fd);

    shape_close_codes(store);
    root_free(&store->root);
    map_clear(&store->writing);
    map_clear(&store->damage);
    free(store->journal.files);
    free(store->retired);
    free(store->graves);
    free(store->path);
    free(store);
}

static void log_meta_failure(struct store *store)
{
    log_error("the volume file %s has failed (%s). What was synced is safe on the nodes: "
              "unmount, and run piggyfs fsck -y",
              store->path, meta_error(store->meta));
    store->meta_failure_logged = true;
}

int volume_meta_result(struct store *store, int err)
{
    if (!err || err == -ENOENT || !meta_failed(store->meta))
        return err;
    if (!store->meta_failure_logged)
        log_meta_failure(store);
    return err == -EUCLEAN ? err : -EIO;
}

int volume_check_meta(struct store *store)
{
    int err = meta_failed(store_lock(store)) ? -EIO : 0;

    if (err)
        log_meta_failure(store);
    store_unlock(store);
    return err;
}

const char *store_path(const struct store *store)
{
    return store->path;
}

bool store_writable(const struct store *store)
{
    return store->writable;
}

uint64_t store_epoch(const struct store *store)
{
    return store->epoch.counter;
}

int store_check_mount_point(struct store *store, const char *dir)
{
    int err = 0;

    if (node_contains(dir, store->path))
        return log_fail(-EINVAL,
                        "mounting on %s would hide the volume file: choose another "
                        "directory",
                        dir);
    mutex_lock(&store->state);
    FOR_EACH_BIT (id, root_members(&store->root)) {
        const char *location = store->root.members[id].location;
        if (!err && node_contains(location, dir))
            err = log_fail(-EINVAL, "%s is inside node %s: choose another mount point", dir,
                           location);
        else if (!err && node_contains(dir, location))
            err = log_fail(-EINVAL, "mounting on %s would hide node %s: choose another directory",
                           dir, location);
    }
    mutex_unlock(&store->state);
    return err;
}
