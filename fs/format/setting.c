/* The table of settings. */
#include "fs/format/setting.h"

#include "fs/format/schedule.h"

#include <assert.h>
#include <stdio.h>
#include <string.h>

static const char *check_snapshots(char *value)
{
    struct schedule schedule;

    return schedule_parse(value, &schedule);
}

const struct setting setting_table[SETTING_KEYS] = {
    [SETTING_SNAPSHOTS] =
        {
            .name = "snapshots",
            .initial = "off",
            .help =
                "snapshots=off, or INTERVAL:COUNT,... in units of s, m, h, d and w.\n"
                "With 1h:24,1d:30, a mount takes a snapshot each hour in which the tree has\n"
                "changed, and keeps the first of the last 24 such hours and of the last 30 days.\n",
            .check = check_snapshots,
        },
};

const char *setting_parse(enum setting_key key, const char *text, char out[SETTING_VALUE_BYTES])
{
    size_t len = strlen(text);

    assert(key < SETTING_KEYS);
    if (len >= SETTING_VALUE_BYTES)
        return "it is too long";
    memcpy(out, text, len + 1);
    return setting_table[key].check(out);
}

void settings_init(struct settings *out)
{
    for (enum setting_key key = 0; key < SETTING_KEYS; key++)
        (void)snprintf(out->values[key], SETTING_VALUE_BYTES, "%s", setting_table[key].initial);
}
