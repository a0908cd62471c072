/* piggyfs recode: write all data again in another shape, code, shard size or compression. */
#include "tools/cli.h"
#include "tools/shape.h"
#include "tools/volume.h"

int cmd_recode(int argc, char **argv)
{
    struct command command = {.kind = COMMAND_RECODE};
    const char *code_name = NULL;
    bool recompress = false;
    const struct cli_option options[] = {
        {"data", .count = &command.shape.k, .value = "K", .help = "data shards"},
        {"parity", .count = &command.shape.r, .value = "R", .help = "nodes that may be lost"},
        {"code", .text = &code_name, .value = "NAME[:ALPHA]", .help = "see 'piggyfs codes'"},
        {"shard-size", .size = &command.shard_bytes, .value = "SIZE",
         .help = "the size of the files on the nodes; 16M suits spinning disks"},
        {"recompress", .flag = &recompress,
         .help = "bring old data to the compression that is set"},
        {0},
    };
    const struct cli_command syntax = {
        "recode",
        "VOLUME",
        "Write all data again in another shape, code or shard size. What is not given is kept\n"
        "where it can be. Without --data, K is lowered if there are fewer than K + R nodes, and\n"
        "is never raised. Without --code, a code that was the default, or that does not fit the\n"
        "new shape, gives way to the new shape's default. It ends by naming the shape and room.\n"
        "Works mounted or not. If interrupted, it loses nothing: run it again to resume.\n",
        1,
        1,
        options};
    struct cli_operands operands;

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code == CLI_RUN)
        code = shape_take_code(syntax.name, code_name, &command.shape);
    if (code != CLI_RUN)
        return code;
    if (recompress)
        command.kind = COMMAND_RECOMPRESS;
    else if (command.shard_bytes)
        command.kind = COMMAND_RECODE_SHARD_SIZE;
    code = volume_run_command(operands.at[0], &command, "all data is recoded");
    if (code == CLI_OK)
        shape_report(operands.at[0], SHAPE_NEW_CODE);
    return code;
}
