/* The table of settings. */
#include "fs/format/setting.h"

#include "fs/format/framing.h"
#include "fs/format/schedule.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define ZSTD_PREFIX "zstd:"

static const char *check_compression(char *value)
{
    char spelling[sizeof ZSTD_PREFIX + 10];

    if (strcmp(value, "zstd") == 0)
        (void)snprintf(value, SETTING_VALUE_BYTES, ZSTD_PREFIX "1");
    if (strcmp(value, "off") == 0)
        return NULL;
    for (unsigned level = 1; level <= COMPRESSION_LEVEL_MAX; level++) {
        (void)snprintf(spelling, sizeof spelling, ZSTD_PREFIX "%u", level);
        if (strcmp(value, spelling) == 0)
            return NULL;
    }
    return "it must be off, zstd, or zstd:LEVEL with a level from 1 to 19";
}

unsigned setting_compression_level(const char *value)
{
    if (strncmp(value, ZSTD_PREFIX, strlen(ZSTD_PREFIX)) != 0)
        return 0;
    return (unsigned)strtoul(value + strlen(ZSTD_PREFIX), NULL, 10);
}

static const char *check_snapshots(char *value)
{
    struct schedule schedule;

    return schedule_parse(value, &schedule);
}

const struct setting setting_table[SETTING_KEYS] = {
    [SETTING_COMPRESSION] =
        {
            .name = "compression",
            .initial = "off",
            .help =
                "compression=off, zstd, or zstd:LEVEL from 1 (fast, and what zstd means) to 19.\n"
                "It applies to what is written next; 'piggyfs recode --recompress' does the "
                "rest.\n",
            .check = check_compression,
        },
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
