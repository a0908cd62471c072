#include "tools/cli.h"
#include "tools/shape.h"
#include "tools/volume.h"

static void warn_if_weak(const char *name)
{
    struct result result = {0};
    struct volume volume;

    if (!volume_find(name, &volume) &&
        !volume_ask(&volume, &(struct request){.kind = REQUEST_STATUS}, &result))
        shape_warn_if_weak(&result.status.shape, result.status.code_tolerance);
    result_free(&result);
}

int cmd_recode(int argc, char **argv)
{
    struct request request = {.kind = REQUEST_RECODE};
    const char *code_name = NULL;
    const struct cli_option options[] = {
        {"data", .count = &request.shape.k, .value = "K", .help = "data shards"},
        {"parity", .count = &request.shape.r, .value = "R", .help = "nodes that may be lost"},
        {"code", .text = &code_name, .value = "NAME[:ALPHA]", .help = "see 'piggyfs codes'"},
        {0},
    };
    const struct cli_command command = {
        "recode",
        "VOLUME",
        "Write all data again in another shape or code. What is not given stays as it is.\n"
        "Works mounted or not. If interrupted, it loses nothing: run it again to resume.\n",
        1,
        1,
        options};
    struct cli_operands operands;

    int code = cli_parse(&command, argc, argv, &operands);
    if (code == CLI_RUN)
        code = shape_take_code(command.name, code_name, &request.shape);
    if (code != CLI_RUN)
        return code;
    code = volume_order(operands.at[0], &request, "all data is recoded");
    if (code == CLI_OK)
        warn_if_weak(operands.at[0]);
    return code;
}
