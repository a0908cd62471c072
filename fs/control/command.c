/* Turning a command into the call that does it. That happens in the daemon if the volume is
 * mounted, and otherwise in the process that the user started. */
#include "fs/control/command.h"

#include "fs/base/log.h"
#include "fs/members/format.h"
#include "fs/replica/send.h"
#include "fs/store/keys.h"
#include "fs/store/parts.h"
#include "fs/store/settings.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

bool command_needs_format2(const struct command *command)
{
    return command->kind >= COMMAND_SET;
}

bool command_needs_heal(const struct command *command)
{
    return command->kind != COMMAND_SNAPSHOT_LIST && command->kind != COMMAND_SNAPSHOT_DIFF &&
           command->kind != COMMAND_SEND;
}

const char *command_name_fault(enum command_kind kind, const char *name)
{
    if (kind == COMMAND_SNAPSHOT_CREATE &&
        strncmp(name, SNAPSHOTS_AUTO_PREFIX, strlen(SNAPSHOTS_AUTO_PREFIX)) == 0)
        return "only the schedule's names begin with " SNAPSHOTS_AUTO_PREFIX;
    return snapshots_name_fault(name);
}

bool command_has_check(const struct command *command)
{
    return command->kind == COMMAND_SET || command->kind == COMMAND_SNAPSHOT_CREATE ||
           command->kind == COMMAND_SNAPSHOT_DELETE || command->kind == COMMAND_SNAPSHOT_RESTORE ||
           command->kind == COMMAND_RECOMPRESS || command->kind == COMMAND_RECEIVE;
}

int command_check(struct store *store, const struct command *command)
{
    switch (command->kind) {
    case COMMAND_SET:
        return members_need_format2(store_parts(store).members, "a setting");
    case COMMAND_RECOMPRESS:
        return members_need_format2(store_parts(store).members, "compression");
    case COMMAND_SNAPSHOT_CREATE:
        return snapshots_check_create(store, command->snapshot);
    case COMMAND_SNAPSHOT_DELETE:
        return snapshots_check_delete(store, command->snapshot);
    case COMMAND_SNAPSHOT_RESTORE:
        return snapshots_check_restore(store, command->snapshot, command->force);
    case COMMAND_RECEIVE:
        return receive_check(store, command->reception, command->force);
    default:
        return 0;
    }
}

static int change_settings(const struct command_target *target, const struct settings *changes)
{
    int err = store_change_settings(target->store, changes);

    if (!err && target->scheduler)
        scheduler_reload(target->scheduler);
    return err;
}

static int create_snapshot(struct store *store, const char *name)
{
    const char *fault = command_name_fault(COMMAND_SNAPSHOT_CREATE, name);

    if (fault)
        return log_fail(-EINVAL, "a snapshot cannot be named '%s', because %s", name, fault);
    return snapshots_create(store, name);
}

/* Without a mount there is no background to do this. `done` says what has happened already, so
 * -ECANCELED, after which the user is told to run the command again, is not passed on. */
static int free_room(const struct command_target *target, const struct heal_progress *progress,
                     const char *done)
{
    int err = heal_free_room(target->heal, progress);

    if (err)
        return log_fail(err == -ECANCELED ? -EINTR : err,
                        "%s: the snapshot is %s, but some room is freed only by the next mount",
                        store_path(target->store), done);
    return 0;
}

static int delete_snapshot(const struct command_target *target, const char *name,
                           const struct heal_progress *progress)
{
    int err = snapshots_delete(target->store, name);

    if (err || target->mounted)
        return err;
    return free_room(target, progress, "deleted");
}

static int restore_snapshot(const struct command_target *target, const struct command *command,
                            const struct heal_progress *progress)
{
    /* The kernel would go on showing the tree that it has cached. */
    if (target->mounted)
        return log_fail(-EBUSY, "%s is mounted: unmount it first", store_path(target->store));

    int err = snapshots_restore(target->store, command->snapshot, command->force);
    return err ? err : free_room(target, progress, "restored");
}

static int send_stream(const struct command_target *target, const struct command *command)
{
    const struct send_request request = {
        .name = command->snapshot,
        .from = command->from_snapshot[0] ? command->from_snapshot : NULL,
        .token = command->token[0] ? command->token : NULL,
    };
    struct files *own = NULL;

    int err = target->files ? 0 : files_open(target->store, &own);
    if (!err)
        err = send_snapshot(target->store, own ? own : target->files, &request, command->stream);
    files_abandon(own); /* It has only read. */
    return err;
}

static int receive_stream(const struct command_target *target, const struct command *command,
                          const struct heal_progress *progress)
{
    if (target->mounted)
        return log_fail(-EBUSY, "%s is mounted: unmount it first", store_path(target->store));

    int err = receive_run(target->store, command->reception, command->force);
    return err ? err : free_room(target, progress, "received");
}

int command_run(const struct command_target *target, const struct command *command,
                const struct heal_progress *progress, struct result *out)
{
    const char *const *locations = (const char *const *)command->locations;
    struct heal *heal = target->heal;

    switch (command->kind) {
    case COMMAND_STATUS:
        return heal_status(heal, &out->status);
    case COMMAND_LIST_LOST:
        return heal_list_lost(heal, command->sink);
    case COMMAND_REPAIR:
        return heal_repair(heal, progress, &out->repair);
    case COMMAND_SCRUB:
        return heal_scrub(heal, progress, &out->findings);
    case COMMAND_NODE_ADD:
        return heal_node_add(heal, locations, command->count, progress);
    case COMMAND_NODE_ADD_JOURNAL:
        return heal_node_add_journal(heal, locations, command->count);
    case COMMAND_NODE_REMOVE:
        return heal_node_remove(heal, locations[0], progress);
    case COMMAND_NODE_REPLACE:
        return heal_node_replace(heal, locations[0], locations[1], progress);
    case COMMAND_NODE_CLEAR:
        return heal_node_clear(heal, locations[0], progress);
    case COMMAND_NODE_OFFLINE:
        return heal_node_offline(heal, locations[0], command->force);
    case COMMAND_NODE_ONLINE:
        return heal_node_online(heal, locations[0]);
    case COMMAND_RECODE:
    case COMMAND_RECODE_SHARD_SIZE:
        return heal_recode(heal, &command->shape, command->shard_bytes, progress);
    case COMMAND_RECOMPRESS:
        return heal_recompress(heal, &command->shape, command->shard_bytes, progress);
    case COMMAND_REBALANCE:
        return heal_rebalance(heal, progress);
    case COMMAND_SET:
        return change_settings(target, &command->settings);
    case COMMAND_SNAPSHOT_CREATE:
        return create_snapshot(target->store, command->snapshot);
    case COMMAND_SNAPSHOT_DELETE:
        return delete_snapshot(target, command->snapshot, progress);
    case COMMAND_SNAPSHOT_LIST:
        return snapshots_list(target->store, &out->snapshots, &out->snapshot_count);
    case COMMAND_SNAPSHOT_DIFF:
        return snapshots_diff(target->store, command->snapshot,
                              command->new_snapshot[0] ? command->new_snapshot : NULL,
                              command->changes);
    case COMMAND_SNAPSHOT_RESTORE:
        return restore_snapshot(target, command, progress);
    case COMMAND_SEND:
        return send_stream(target, command);
    case COMMAND_RECEIVE:
        return receive_stream(target, command, progress);
    case COMMAND_KEY:
        return store_change_keys(target->store, &command->key_change);
    default:
        /* The server answers COMMAND_AWAIT and COMMAND_STOP itself. */
        return -EINVAL;
    }
}

void command_free(struct command *command)
{
    for (unsigned i = 0; i < command->count; i++)
        free(command->locations[i]);
    memset(command, 0, sizeof *command);
}

void result_free(struct result *result)
{
    heal_status_free(&result->status);
    heal_paths_free(&result->findings.lost_files);
    free(result->snapshots);
    memset(result, 0, sizeof *result);
}
