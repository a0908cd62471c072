/* Reading a schedule. fs/snapshots follows it. */
#include "fs/format/schedule.h"

#include "fs/base/size.h"

#include <string.h>

static const char syntax[] = "give off, or rules INTERVAL:COUNT such as 1h:24,1d:30, with each "
                             "interval in s, m, h, d or w";

/* 0 if the letter is no unit. */
static int64_t unit_seconds(char letter)
{
    switch (letter) {
    case 's':
        return 1;
    case 'm':
        return 60;
    case 'h':
        return 3600;
    case 'd':
        return 86400;
    case 'w':
        return 604800;
    default:
        return 0;
    }
}

/* Moves *text past the rule. Returns as schedule_parse does. */
static const char *take_rule(const char **text, struct schedule_rule *out)
{
    uint64_t units;

    const char *unit = size_take_digits(*text, &units);
    if (!unit || !unit_seconds(*unit) || unit[1] != ':')
        return syntax;
    *text = size_take_digits(unit + 2, &out->keep);
    if (!*text)
        return syntax;
    if (units == 0 || out->keep == 0)
        return "an interval and a count must each be 1 or more";
    if (units > UINT32_MAX || out->keep > UINT32_MAX)
        return "an interval or a count is too large";
    out->interval_s = (int64_t)units * unit_seconds(*unit);
    return NULL;
}

const char *schedule_parse(const char *text, struct schedule *out)
{
    *out = (struct schedule){0};
    if (strcmp(text, "off") == 0)
        return NULL;

    for (unsigned i = 0; i < SCHEDULE_RULES_MAX; i++) {
        const char *fault = take_rule(&text, &out->rules[i]);

        if (fault)
            return fault;
        if (*text == '\0') {
            out->count = i + 1;
            return NULL;
        }
        if (*text != ',')
            return syntax;
        text++;
    }
    return "there are too many rules";
}
