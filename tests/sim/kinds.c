#include "tests/sim/kinds.h"

#include "fs/base/util.h"
#include "tests/sim/sim.h"

#include <stdlib.h>
#include <string.h>

#define ALL_KINDS (BIT(KIND_COUNT) - 1)

static const char *const names[KIND_COUNT] = {
    [KIND_BASIC] = "basic",
    [KIND_CLAIMS] = "claims",
    [KIND_DEAD] = "dead",
    [KIND_DEAD_CACHED] = "dead-cached",
    [KIND_BAD_SHARDS] = "bad-shards",
    [KIND_READ_ONLY] = "read-only",
    [KIND_BAD_DIRECTORY] = "bad-directory",
    [KIND_INODES] = "inodes",
    [KIND_QUOTA] = "quota",
    [KIND_HOST] = "host",
    [KIND_DENIED] = "denied",
    [KIND_SILENCE] = "silence",
    [KIND_OFFLINE] = "offline",
};

static uint64_t chosen = ALL_KINDS;

bool kinds_choose(const char *list)
{
    char *copy = mem_printf("%s", list);
    bool known = true;

    chosen = 0;
    for (char *rest = copy, *name; (name = strsep(&rest, ","));) {
        enum kind kind = 0;

        while (kind < KIND_COUNT && strcmp(name, names[kind]) != 0)
            kind++;
        if (!(ALL_KINDS & BIT(kind)))
            known = false;
        chosen |= BIT(kind);
    }
    free(copy);
    /* The claims alone would have no rounds to be checked in. */
    if (kind_is_chosen(KIND_CLAIMS))
        chosen |= BIT(KIND_BASIC);
    return known;
}

bool kind_is_chosen(enum kind kind)
{
    return chosen & BIT(kind);
}

bool kinds_are_all_chosen(void)
{
    return chosen == ALL_KINDS;
}

enum kind kinds_pick(enum kind first, enum kind last)
{
    uint64_t candidates = chosen & low_bits(last + 1) & ~low_bits(first);

    return candidates ? (enum kind)any_of(candidates) : KIND_COUNT;
}
