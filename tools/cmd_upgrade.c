/* piggyfs upgrade: bring a volume that is not mounted to the newest format. */
#include "fs/base/log.h"
#include "fs/control/client.h"
#include "fs/format/frame.h"
#include "fs/heal/upgrade.h"
#include "tools/cli.h"
#include "tools/volume.h"

int cmd_upgrade(int argc, char **argv)
{
    const struct cli_command syntax = {
        "upgrade",
        "VOLUME",
        "Bring a healthy volume that is not mounted from format 1 to format 2, for good:\n"
        "piggyfs 0.1.0 cannot open it afterwards. No file data is written again.\n"
        "If it is interrupted, nothing is lost, and running it again finishes it.\n",
        1,
        1,
        NULL};
    struct cli_operands operands;
    enum upgrade_outcome outcome;
    struct volume volume;

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code != CLI_RUN)
        return code;
    if (volume_find_around(operands.at[0], &volume) ||
        client_exclude(volume.path, "unmount it first") ||
        heal_upgrade(volume.path, &(struct store_options){.wait_ms = CLIENT_LOCK_WAIT_MS},
                     &outcome))
        return CLI_FAILED;
    if (outcome == UPGRADE_DONE)
        log_info("upgraded %s to format %d", volume.path, FORMAT_NEWEST);
    else
        log_info("%s has format %d already: nothing to do", volume.path, FORMAT_NEWEST);
    return CLI_OK;
}
