#include "tools/volume.h"

#include "fs/base/log.h"
#include "fs/fuse/client.h"
#include "fs/fuse/mounts.h"
#include "fs/node/node.h"
#include "tools/cli.h"
#include "tools/progress.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

int volume_find(const char *name, struct volume *out)
{
    struct mount mount;
    struct stat st;
    char *path;

    int err = node_canonical(name, &path);
    if (err)
        return err;
    *out = (struct volume){0};
    if (!mounts_on(path, &mount) && mount.ours)
        (void)snprintf(out->path, sizeof out->path, "%s", mount.volume);
    else if (path[0] != '/')
        err = log_fail(-EINVAL, "%s is a node: give the volume file, which is a local path", path);
    else if (!stat(path, &st) && S_ISDIR(st.st_mode))
        err = log_fail(
            -EISDIR, "%s is a directory with no volume mounted on it: give the volume file", path);
    else
        (void)snprintf(out->path, sizeof out->path, "%s", path);
    free(path);
    return err;
}

static int ask_offline(const char *path, const struct request *request,
                       const struct heal_progress *progress, struct result *out)
{
    const struct store_options options = {
        .mode = request->kind == REQUEST_STATUS ? STORE_INSPECT : STORE_WRITE,
        .wait_ms = CLIENT_LOCK_WAIT_MS,
    };
    struct store *store;
    struct heal *heal;

    int err = store_open(path, &options, &store);
    if (err)
        return err;
    err = heal_open(store, &(struct heal_options){.spare_after_s = HEAL_SPARE_AFTER_S}, &heal);
    if (!err) {
        err = request_run(heal, request, progress, out);
        heal_close(heal);
    }
    int close_err = store_close(store);
    return err ? err : close_err;
}

/* The daemon would store its shards in itself. */
static int check_outside(const struct request *request, const char *dir)
{
    unsigned first_new = request->kind == REQUEST_NODE_ADD ? 0 : 1;
    int err = 0;

    for (unsigned i = first_new; !err && i < request->count; i++) {
        char *node = NULL;

        err = node_canonical(request->locations[i], &node);
        if (!err && (node_contains(dir, node) || node_contains(node, dir)))
            err = log_fail(-EINVAL,
                           "node %s and the mount point %s lie one inside the other: give "
                           "a directory on a disk of its own",
                           node, dir);
        free(node);
    }
    return err;
}

static int ask_once(struct volume *volume, const struct request *request,
                    const struct heal_progress *progress, struct result *out)
{
    struct client client;

    volume->pid = 0;
    int err = client_open_serving(volume->path, &client);
    if (err)
        return err == -ESRCH ? ask_offline(volume->path, request, progress, out) : err;

    volume->pid = client.pid;
    (void)snprintf(volume->dir, sizeof volume->dir, "%s", client.dir);
    err = check_outside(request, client.dir);
    if (!err)
        err = client_send(&client, request);
    if (!err)
        err = client_receive(&client, progress, out);
    client_close(&client);
    return err;
}

int volume_ask(struct volume *volume, const struct request *request, struct result *out)
{
    bool looking = request->kind == REQUEST_STATUS;
    const struct heal_progress *progress = looking ? NULL : progress_begin();

    /* A daemon that was just leaving has done nothing, and a look can be taken twice. */
    int err = ask_once(volume, request, progress, out);
    if (volume->pid &&
        (err == -ESHUTDOWN || (looking && (err == -ECONNRESET || err == -ECANCELED)))) {
        result_free(out);
        err = ask_once(volume, request, progress, out);
    }
    progress_end();

    if (volume->pid && (err == -ECONNRESET || err == -ESHUTDOWN))
        log_error(
            "%s: its daemon has gone. Nothing is lost by that: run the command again to resume",
            volume->path);
    else if (err == -ECANCELED)
        log_error("%s: stopped before the end. Nothing is lost by that: run the command again to "
                  "resume",
                  volume->path);
    return err;
}

int volume_order(const char *name, const struct request *request, const char *done)
{
    struct result result = {0};
    struct volume volume;

    int err = volume_find(name, &volume);
    if (!err)
        err = volume_ask(&volume, request, &result);
    if (!err)
        log_info("%s: %s", volume.path, done);
    result_free(&result);
    return err ? CLI_FAILED : CLI_OK;
}
