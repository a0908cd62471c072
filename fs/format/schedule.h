/* The value of the setting `snapshots`: "off", or rules such as "1h:24,1d:30". */
#ifndef FS_FORMAT_SCHEDULE_H
#define FS_FORMAT_SCHEDULE_H

#include <stdint.h>

#define SCHEDULE_RULES_MAX 32

struct schedule_rule {
    int64_t interval_s; /* At least 1. */
    uint64_t keep;      /* For how many periods; at least 1. */
};

struct schedule {
    unsigned count; /* 0 if it is off. */
    struct schedule_rule rules[SCHEDULE_RULES_MAX];
};

/* Any text may be given. Returns NULL, or what is wrong with it, and then `out` is off. */
const char *schedule_parse(const char *text, struct schedule *out);

#endif
