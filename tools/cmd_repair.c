/* piggyfs repair: rebuild all that is missing, and say what that read. */
#include "tools/cli.h"
#include "tools/report.h"
#include "tools/units.h"

#include <inttypes.h>

static void print_outcome(const struct heal_repair_counts *counts, int err)
{
    if (counts->rebuilt_bytes) {
        fputs("Repair ", stdout);
        report_repair_text(stdout, counts);
        puts(".");
    }
    if (counts->pending_shards)
        printf("Still missing: %" PRIu64 " shard%s. 'piggyfs status' says what to do.\n",
               counts->pending_shards, units_plural(counts->pending_shards));
    else if (!err)
        puts("Nothing is missing.");
}

int cmd_repair(int argc, char **argv)
{
    bool json = false;
    const struct cli_option options[] = {
        {"json", .flag = &json, .help = "print what was rebuilt and read as one JSON object"},
        {0},
    };
    const struct cli_command syntax = {
        "repair",
        "VOLUME",
        "Rebuild all that is missing, mounted or not, and return when that is done.\n"
        "A mounted volume does this by itself, unless it has the option norepair.\n",
        1,
        1,
        options};
    struct cli_operands operands;
    struct result result = {0};
    struct volume volume;

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code != CLI_RUN)
        return code;
    if (volume_find_around(operands.at[0], &volume))
        return CLI_FAILED;

    /* Counts of zero from a repair that never ran would say that nothing is missing. */
    int err = volume_ask(&volume, &(struct command){.kind = COMMAND_REPAIR}, &result);
    if (!json) {
        print_outcome(&result.repair, err);
    } else if (!err || result.repair.pending_shards || result.repair.rebuilt_bytes) {
        report_repair_json(stdout, &result.repair);
        putchar('\n');
    }
    result_free(&result);
    return err ? CLI_FAILED : CLI_OK;
}
