/* Turning a command into the call that does it. That happens in the daemon if the volume is
 * mounted, and otherwise in the process that the user started. */
#include "fs/control/command.h"

#include "fs/members/format.h"
#include "fs/store/parts.h"
#include "fs/store/settings.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

bool command_needs_format2(const struct command *command)
{
    return command->kind >= COMMAND_SET;
}

bool command_has_check(const struct command *command)
{
    return command->kind == COMMAND_SET;
}

int command_check(struct store *store, const struct command *command)
{
    if (command->kind == COMMAND_SET)
        return members_need_format2(store_parts(store).members, "a setting");
    return 0;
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
    case COMMAND_REBALANCE:
        return heal_rebalance(heal, progress);
    case COMMAND_SET:
        return store_change_settings(target->store, &command->settings);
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
    memset(result, 0, sizeof *result);
}
