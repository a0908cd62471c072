#include "tools/shape.h"

#include "fs/base/log.h"
#include "tools/cli.h"
#include "tools/report_notes.h"
#include "tools/units.h"

#include <stdlib.h>
#include <string.h>

int shape_take_code(const char *command, const char *text, struct store_shape *shape)
{
    if (!text)
        return CLI_RUN;

    size_t len = strcspn(text, ":");
    if (!len || (text[len] && (!units_parse_count(text + len + 1, &shape->alpha) || !shape->alpha)))
        return cli_usage(command, "--code needs NAME or NAME:ALPHA, such as pb-all:8, not '%s'",
                         text);
    if (len >= sizeof shape->code) {
        log_error("unknown code '%.*s': 'piggyfs codes' lists them", (int)len, text);
        return CLI_FAILED;
    }
    memcpy(shape->code, text, len);
    shape->code[len] = '\0';
    return CLI_RUN;
}

static void log_shape(const struct volume *volume, const struct heal_status *status,
                      enum shape_change change)
{
    const struct store_shape *shape = &status->shape;
    unsigned tolerance = status->code_tolerance;

    if (change == SHAPE_NEW_CODE && tolerance < shape->r)
        log_warn("%s is sure to survive only %u lost node%s, fewer than its %u parity shards: "
                 "'piggyfs codes' shows which codes are MDS",
                 shape->code, tolerance, units_plural(tolerance), shape->r);
    log_info("now %u data + %u parity on %u nodes, with %s free of %s",
             report_real_data_shards(status), shape->r, report_data_nodes(status),
             units_size(status->space.available).text, units_size(status->space.total).text);

    if (report_data_nodes(status) < status->node_count && status->journal_on_data_nodes > 0)
        log_warn("every record has %u copies on different nodes, and %u of them must go to data "
                 "nodes, which each fsync wakes. It takes %u working journal nodes to spare those",
                 shape->r + 1, status->journal_on_data_nodes, shape->r + 1);

    char *advice = report_recode_advice(volume, status);
    if (advice)
        log_info("%s", advice);
    free(advice);
}

void shape_report(const char *name, enum shape_change change)
{
    struct result result = {0};
    struct volume volume;

    int err = volume_find_around(name, &volume);
    if (!err)
        err = volume_ask(&volume, &(struct command){.kind = COMMAND_STATUS}, &result);
    if (err)
        log_warn("the command is done, but the shape and room cannot be told: run piggyfs status");
    else
        log_shape(&volume, &result.status, change);
    result_free(&result);
}
