/* piggyfs recover: make a lost volume file again from the nodes. */
#include "fs/base/log.h"
#include "fs/control/client.h"
#include "tools/cli.h"
#include "tools/volume.h"

int cmd_recover(int argc, char **argv)
{
    bool force = false;
    const struct cli_option options[] = {
        {"force", .flag = &force, .help = "go on with few current nodes; replace VOLUME"},
        {0},
    };
    const struct cli_command syntax = {
        "recover",
        "VOLUME NODE...",
        "Make the volume file again from the nodes, given in any order and at any new paths.\n"
        "As many may be left out as the code survives: they are repaired like any lost node.\n"
        "Only the given nodes are written, and read-only ones will do. A volume that is recovered\n"
        "from copies leaves the original's nodes alone, once it has seen any that were copied.\n",
        2,
        CLI_ANY,
        options};
    struct cli_operands operands;
    struct volume volume;

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code != CLI_RUN)
        return code;
    if (volume_find(operands.at[0], &volume) || client_exclude(volume.path, "unmount it first") ||
        store_recover(volume.path, (const char *const *)operands.at + 1, operands.count - 1, force,
                      &(struct store_options){.wait_ms = CLIENT_LOCK_WAIT_MS}))
        return CLI_FAILED;
    log_info("recovered %s: it can be mounted, and 'piggyfs status' says what is left to repair",
             volume.path);
    return CLI_OK;
}
