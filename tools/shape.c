#include "tools/shape.h"

#include "fs/base/log.h"
#include "tools/cli.h"
#include "tools/units.h"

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

void shape_warn_if_weak(const struct store_shape *shape, unsigned tolerance)
{
    if (tolerance < shape->r)
        log_warn("%s is sure to survive only %u lost node%s, fewer than its %u parity shards: "
                 "'piggyfs codes' shows which codes are MDS",
                 shape->code, tolerance, units_plural(tolerance), shape->r);
}
