/* Finding the volume that an argument names, and getting a command to it. Most subcommands work
 * alike on a mounted volume and on one that is not, because they go through here. */
#include "tools/volume.h"

#include "fs/base/child.h"
#include "fs/base/log.h"
#include "fs/base/mounts.h"
#include "fs/control/client.h"
#include "fs/crypt/supply.h"
#include "fs/node/node.h"
#include "tools/cli.h"
#include "tools/locate.h"
#include "tools/progress.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define SYNC_MS 30000 /* A daemon that is stopped must not hang the command. */

/* Which paths other than a volume file and a mount point are taken. */
enum reach {
    REACH_NO_OTHER,
    REACH_INSIDE,
    REACH_UNREACHABLE_TOO,
};

static int refuse_unless_volume(const struct located *found, enum reach reach)
{
    if (found->kind == LOCATE_NODE)
        return log_fail(-EINVAL,
                        "%s is a node: give the volume file or its mount point. If the volume "
                        "file is lost, 'piggyfs recover' makes it again from the nodes",
                        found->path);
    if (found->kind == LOCATE_DIRECTORY)
        return log_fail(-EISDIR,
                        "%s is a directory with no volume mounted on it: give the volume file",
                        found->path);
    if (found->kind == LOCATE_INSIDE && reach == REACH_NO_OTHER)
        return log_fail(-EINVAL, "%s is no volume file: it lies in %s, where %s is mounted",
                        found->path, found->mount.dir, found->mount.volume);
    if (found->kind == LOCATE_UNREACHABLE && reach != REACH_UNREACHABLE_TOO)
        return log_fail(
            -ENOTCONN, "%s lies in the mount %s, which does not answer: run 'piggyfs status' on it",
            found->path, found->mount.dir);
    return 0;
}

static int find(const char *name, enum reach reach, struct volume *out)
{
    struct located found;

    int err = locate(name, &found);
    if (!err)
        err = refuse_unless_volume(&found, reach);
    if (err)
        return err;
    *out = (struct volume){0};
    (void)snprintf(out->path, sizeof out->path, "%s",
                   found.kind == LOCATE_FILE ? found.path : found.mount.volume);
    return 0;
}

int volume_find(const char *name, struct volume *out)
{
    return find(name, REACH_NO_OTHER, out);
}

int volume_find_around(const char *name, struct volume *out)
{
    return find(name, REACH_INSIDE, out);
}

int volume_find_for_status(const char *name, struct volume *out)
{
    return find(name, REACH_UNREACHABLE_TOO, out);
}

/* Any user can make a mount that names our volume as its source. */
static bool made_by_stranger(const struct mount *mount)
{
    struct stat st;

    return mount->owner != 0 && mount->owner != geteuid() && !stat(mount->volume, &st) &&
           mount->owner != st.st_uid;
}

static bool is_dead_mount(const struct volume *volume, const struct mount *mount)
{
    struct mount seen;

    if (made_by_stranger(mount))
        return false;
    if (volume->pid && strcmp(mount->dir, volume->dir) == 0)
        return false;
    if (mounts_on(mount->dir, &seen) || seen.device != mount->device)
        return false; /* It is covered, and harms nobody. */

    /* One that answers, though we found no daemon, is served from another network namespace. */
    enum mount_health health = mounts_probe(mount);
    return health == MOUNT_DEAD || (!volume->pid && health != MOUNT_ANSWERS);
}

int volume_find_dead_mount(struct volume *volume)
{
    struct mount *mounts;
    size_t count;

    volume->dead_dir[0] = '\0';
    int err = mounts_list(volume->path, &mounts, &count);
    for (size_t i = 0; !err && i < count && !volume->dead_dir[0]; i++)
        if (is_dead_mount(volume, &mounts[i]))
            (void)snprintf(volume->dead_dir, sizeof volume->dead_dir, "%s", mounts[i].dir);
    free(mounts);
    return err;
}

/* Runs in a child, and returns its exit code. */
static int sync_mount(const void *dir)
{
    int fd = open(dir, O_RDONLY | O_DIRECTORY);

    return fd >= 0 && syncfs(fd) ? errno : 0;
}

void volume_send_cached_writes(const struct volume *volume)
{
    struct mount mount, seen;

    if (mounts_of_volume(volume->path, &mount) || made_by_stranger(&mount) ||
        mounts_on(mount.dir, &seen) || seen.device != mount.device)
        return;
    int code = child_ask(sync_mount, mount.dir, SYNC_MS);
    if (code)
        log_warn("%s: the kernel may still hold some writes, which are then left out: %s",
                 mount.dir, strerror(abs(code)));
}

static bool only_looks(const struct command *command)
{
    return command->kind == COMMAND_STATUS || command->kind == COMMAND_LIST_LOST ||
           command->kind == COMMAND_SNAPSHOT_LIST || command->kind == COMMAND_SNAPSHOT_DIFF ||
           command->kind == COMMAND_SEND;
}

static enum store_mode offline_mode(const struct command *command)
{
    /* These may wait for their reader for hours, and the rows must not change under them. */
    if (command->kind == COMMAND_SNAPSHOT_DIFF || command->kind == COMMAND_SEND)
        return STORE_READ;
    return only_looks(command) ? STORE_INSPECT : STORE_WRITE;
}

static int check_offline(const char *path, const struct command *command)
{
    const struct store_options options = {.mode = STORE_INSPECT, .wait_ms = CLIENT_LOCK_WAIT_MS};
    struct store *store;

    int err = store_open(path, &options, &store);
    if (err)
        return err;
    err = command_check(store, command);
    int close_err = store_close(store);
    return err ? err : close_err;
}

static int ask_offline(const char *path, const struct command *command,
                       const struct heal_progress *progress, struct result *out)
{
    const struct store_options options = {
        .mode = offline_mode(command),
        .wait_ms = CLIENT_LOCK_WAIT_MS,
    };
    struct store *store;
    struct heal *heal = NULL;

    int err = command_has_check(command) ? check_offline(path, command) : 0;
    if (!err)
        err = store_open(path, &options, &store);
    if (err)
        return err;
    if (command_needs_heal(command))
        err = heal_open(store, &(struct heal_options){.spare_after_s = HEAL_SPARE_AFTER_S}, &heal);
    if (!err) {
        err = command_run(&(struct command_target){.store = store, .heal = heal}, command, progress,
                          out);
        heal_close(heal);
    }
    int close_err = store_close(store);
    return err ? err : close_err;
}

/* Refuse a new node that overlaps the mount point: the daemon would store its shards in itself.
 * Except in 'node add', the first location is a node that the volume has already. */
static int check_outside(const struct command *command, const char *dir)
{
    bool adds = command->kind == COMMAND_NODE_ADD || command->kind == COMMAND_NODE_ADD_JOURNAL;
    unsigned first_new = adds ? 0 : 1;
    int err = 0;

    for (unsigned i = first_new; !err && i < command->count; i++) {
        char *node = NULL;

        err = node_canonical(command->locations[i], &node);
        if (!err && (node_contains(dir, node) || node_contains(node, dir)))
            err = log_fail(-EINVAL,
                           "node %s and the mount point %s lie one inside the other: give "
                           "a directory on a disk of its own",
                           node, dir);
        free(node);
    }
    return err;
}

static int ask_once(struct volume *volume, const struct command *command,
                    const struct heal_progress *progress, struct result *out)
{
    struct client *client;

    volume->pid = 0;
    int err = client_open_serving(volume->path, &client);
    if (err)
        return err == -ESRCH ? ask_offline(volume->path, command, progress, out) : err;

    volume->pid = client_pid(client);
    (void)snprintf(volume->dir, sizeof volume->dir, "%s", client_dir(client));
    err = check_outside(command, client_dir(client));
    if (!err && supply_is_offered() && store_peek_encryption(volume->path) == STORE_NOT_ENCRYPTED)
        err = store_refuse_key(volume->path);
    if (!err)
        err = client_send(client, command);
    if (!err)
        err = client_receive(client, progress, out);
    client_close(client);
    return err;
}

int volume_ask(struct volume *volume, const struct command *command, struct result *out)
{
    bool is_status = command->kind == COMMAND_STATUS;
    const struct heal_progress *progress = only_looks(command) ? NULL : progress_begin();

    /* A daemon that was just leaving has done nothing, and it does no harm to ask for the status
     * twice. */
    int err = ask_once(volume, command, progress, out);
    if (volume->pid &&
        (err == -ESHUTDOWN || (is_status && (err == -ECONNRESET || err == -ECANCELED)))) {
        result_free(out);
        err = ask_once(volume, command, progress, out);
    }
    progress_end();

    bool daemon_gone = volume->pid && (err == -ECONNRESET || err == -ESHUTDOWN);
    if (command->kind == COMMAND_KEY && (daemon_gone || err == -ECANCELED))
        log_error(
            "%s: the change of its keys may have been made or not. Keep the old passphrase and "
            "the new one, and try both",
            volume->path);
    else if (daemon_gone)
        log_error(
            "%s: its daemon has gone. Nothing is lost by that: run the command again to resume",
            volume->path);
    else if (err == -ECANCELED)
        log_error("%s: stopped before the end. Nothing is lost by that: run the command again to "
                  "resume",
                  volume->path);
    return err;
}

int volume_run_command(const char *name, const struct command *command, const char *done)
{
    struct result result = {0};
    struct volume volume;

    int err = volume_find_around(name, &volume);
    if (!err)
        err = volume_ask(&volume, command, &result);
    if (!err)
        log_info("%s: %s", volume.path, done);
    result_free(&result);
    return err ? CLI_FAILED : CLI_OK;
}

int volume_take_snapshot_name(const char *command, enum command_kind kind, const char *name,
                              char out[META_SNAPSHOT_NAME_MAX + 1])
{
    const char *fault = command_name_fault(kind, name);

    if (fault)
        return cli_usage(command, "a snapshot cannot be named '%s', because %s", name, fault);
    (void)snprintf(out, META_SNAPSHOT_NAME_MAX + 1, "%s", name);
    return CLI_RUN;
}
