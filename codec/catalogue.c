/* The codes by name, and what to say when one cannot have the shape asked for. */
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "codec/codes/families.h"

static const struct family *const families[] = {
    &pb__rs,     &pb__pb1,     &pb__pb2,    &pb__pb3,     &pb__pb_binary, &pb__pb_zigzag,
    &pb__pb_all, &pb__pb_all2, &pb__zigzag, &pb__evenodd, &pb__rdp,       &pb__rotated_rs,
    &pb__lrc,    &pb__pm_msr,  &pb__less,   &pb__clay,    &pb__pb_gray,   &pb__pb_radix,
};

#define FAMILY_COUNT (sizeof families / sizeof families[0])

const char *pb_name_at(unsigned index)
{
    return index < FAMILY_COUNT ? families[index]->name : NULL;
}

const char *pb_default_name(unsigned k, unsigned r)
{
    return k >= 2 && r >= 2 ? pb__pb_all.name : pb__rs.name;
}

/* Not strcasecmp, whose answer for "I" depends on the caller's locale. */
static bool same_name(const char *given, const char *name)
{
    for (; *given && *name; given++, name++) {
        bool upper = *given >= 'A' && *given <= 'Z';
        int lowered = upper ? *given - 'A' + 'a' : *given;
        if (lowered != *name)
            return false;
    }
    return *given == *name;
}

static const struct family *find_family(const char *name)
{
    for (size_t i = 0; name && i < FAMILY_COUNT; i++)
        if (same_name(name, families[i]->name))
            return families[i];
    return NULL;
}

static bool shape_possible(unsigned k, unsigned r)
{
    return k >= 1 && r >= 1 && k < PB_MAX_SHARDS && r <= PB_MAX_SHARDS - k;
}

/* The table of checks, with r * alpha rows and n * alpha columns, is kept to 16 MiB. */
static bool size_possible(unsigned k, unsigned r, unsigned alpha)
{
    return alpha <= PB_MAX_ALPHA && r * (k + r) * alpha * alpha <= 1U << 24;
}

static bool fits(const struct family *family, unsigned k, unsigned r, unsigned alpha)
{
    return shape_possible(k, r) && alpha && size_possible(k, r, alpha) && family->fits(k, r, alpha);
}

bool pb_code_fits(const char *name, unsigned k, unsigned r, unsigned alpha)
{
    const struct family *family = find_family(name);

    return family && fits(family, k, r, alpha);
}

static unsigned long long distance(unsigned a, unsigned b)
{
    return a > b ? a - b : b - a;
}

/* 0 if no alpha fits the shape. */
static unsigned nearest_alpha(const struct family *family, unsigned k, unsigned r, unsigned target)
{
    unsigned best = 0;

    for (unsigned alpha = 1; alpha <= PB_MAX_ALPHA; alpha++)
        if (fits(family, k, r, alpha) &&
            (!best || distance(alpha, target) < distance(best, target)))
            best = alpha;
    return best;
}

/* Of shapes equally near, take the one that keeps r, or else raises it. */
static void nearest_shape(const struct family *family, unsigned *k, unsigned *r)
{
    unsigned long long least = ULLONG_MAX;
    unsigned want_k = *k, want_r = *r;

    for (unsigned try_r = PB_MAX_SHARDS - 1; try_r >= 1; try_r--) {
        for (unsigned try_k = 1; shape_possible(try_k, try_r); try_k++) {
            unsigned long long apart = 2 * distance(try_k, want_k) + 3 * distance(try_r, want_r);
            if (apart < least && nearest_alpha(family, try_k, try_r, 1)) {
                least = apart;
                *k = try_k;
                *r = try_r;
            }
        }
    }
}

static void explain_name(const char *name, char *why, size_t why_size)
{
    snprintf(why, why_size, "no code is called '%.40s'; choose from", name ? name : "");
    for (size_t i = 0; why_size && i < FAMILY_COUNT; i++) {
        size_t used = strlen(why);
        snprintf(why + used, why_size - used, "%s %s", i ? "," : "", families[i]->name);
    }
}

static void explain_shape(const struct family *family, unsigned k, unsigned r, unsigned alpha,
                          char *why, size_t why_size)
{
    unsigned target = alpha ? alpha : family->usual_alpha, near_k = k, near_r = r;
    char limit[80] = "";

    nearest_shape(family, &near_k, &near_r);
    unsigned near_alpha = nearest_alpha(family, near_k, near_r, target);
    if (!shape_possible(k, r))
        snprintf(limit, sizeof limit, "k >= 1, r >= 1 and k + r <= %d", PB_MAX_SHARDS);
    else if (!size_possible(k, r, alpha))
        snprintf(limit, sizeof limit, "alpha <= %d and r * (k + r) * alpha^2 <= 2^24",
                 PB_MAX_ALPHA);
    snprintf(why, why_size, "%s needs %s; the nearest that works is %s:%u on %u+%u", family->name,
             *limit ? limit : family->rule, family->name, near_alpha, near_k, near_r);
}

int pb__family_choose(const char *name, unsigned k, unsigned r, unsigned *alpha,
                      const struct family **out, char *why, size_t why_size)
{
    const struct family *family = find_family(name);

    if (!family) {
        explain_name(name, why, why_size);
        return -EINVAL;
    }
    unsigned chosen = *alpha ? *alpha : nearest_alpha(family, k, r, family->usual_alpha);
    if (!fits(family, k, r, chosen)) {
        explain_shape(family, k, r, *alpha, why, why_size);
        return -EINVAL;
    }
    *alpha = chosen;
    *out = family;
    return 0;
}
