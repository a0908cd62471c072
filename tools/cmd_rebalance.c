/* piggyfs rebalance: even out the nodes, widen narrow segments, join short ones, and defragment. */
#include "tools/cli.h"
#include "tools/shape.h"
#include "tools/volume.h"

int cmd_rebalance(int argc, char **argv)
{
    const struct cli_command syntax = {
        "rebalance",
        "VOLUME",
        "Even out the nodes, and widen the segments that were written while some were away.\n"
        "If there is room, also put scattered files in order, and join short segments.\n"
        "Fails if a node that is away, faulty or full keeps it from finishing.\n"
        "Works mounted or not. If interrupted, it loses nothing: run it again to resume.\n",
        1,
        1,
        NULL};
    struct cli_operands operands;

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code != CLI_RUN)
        return code;
    code = volume_run_command(operands.at[0], &(struct command){.kind = COMMAND_REBALANCE},
                              "rebalanced");
    if (code == CLI_OK)
        shape_report(operands.at[0], SHAPE_SAME_CODE);
    return code;
}
