#include "fs/control/command.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

int request_run(struct heal *heal, const struct request *request,
                const struct heal_progress *progress, struct result *out)
{
    const char *const *locations = (const char *const *)request->locations;

    switch (request->kind) {
    case REQUEST_STATUS:
        return heal_status(heal, &out->status);
    case REQUEST_REPAIR:
        return heal_repair(heal, progress, &out->repair);
    case REQUEST_SCRUB:
        return heal_scrub(heal, progress, &out->findings);
    case REQUEST_NODE_ADD:
        return heal_node_add(heal, locations, request->count, progress);
    case REQUEST_NODE_REMOVE:
        return heal_node_remove(heal, locations[0], progress);
    case REQUEST_NODE_REPLACE:
        return heal_node_replace(heal, locations[0], locations[1], progress);
    case REQUEST_NODE_CLEAR:
        return heal_node_clear(heal, locations[0], progress);
    case REQUEST_NODE_OFFLINE:
        return heal_node_offline(heal, locations[0], request->force);
    case REQUEST_NODE_ONLINE:
        return heal_node_online(heal, locations[0]);
    case REQUEST_RECODE:
        return heal_recode(heal, &request->shape, progress);
    case REQUEST_REBALANCE:
        return heal_rebalance(heal, progress);
    default:
        return -EINVAL;
    }
}

void request_free(struct request *request)
{
    for (unsigned i = 0; i < request->count; i++)
        free(request->locations[i]);
    memset(request, 0, sizeof *request);
}

void result_free(struct result *result)
{
    heal_status_free(&result->status);
    heal_paths_free(&result->findings.lost_files);
    memset(result, 0, sizeof *result);
}
