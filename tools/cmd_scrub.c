/* piggyfs scrub: read and verify every shard. */
#include "tools/cli.h"
#include "tools/report.h"

int cmd_scrub(int argc, char **argv)
{
    bool json = false;
    const struct cli_option options[] = {
        {"json", .flag = &json, .help = "print the findings as one JSON object"},
        {0},
    };
    const struct cli_command syntax = {
        "scrub",
        "VOLUME",
        "Read and verify every shard, mounted or not, and mend what is wrong.\n"
        "If interrupted, it goes on from there next time. Exits 0 if no damage is left.\n",
        1,
        1,
        options};
    struct cli_operands operands;
    struct result result = {0};
    const struct heal_findings *found = &result.findings;
    struct volume volume;

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code != CLI_RUN)
        return code;
    int err = volume_find_around(operands.at[0], &volume);
    if (!err)
        err = volume_ask(&volume, &(struct command){.kind = COMMAND_SCRUB}, &result);
    if (!err && json)
        report_findings_json(stdout, found);
    else if (!err)
        report_findings_text(stdout, found, "No file is lost. 'piggyfs status' says what to do.");

    bool failed = err || found->errors_fixed < found->errors_found || found->lost_files.count;
    result_free(&result);
    return failed ? CLI_FAILED : CLI_OK;
}
