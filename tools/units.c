#include "tools/units.h"

#include <ctype.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

static const char prefixes[] = "KMGTP";

/* Returns what follows the digits, or NULL if there are none or they overflow. */
static const char *take_digits(const char *text, uint64_t *out)
{
    const char *at = text;

    for (*out = 0; isdigit((unsigned char)*at); at++)
        if (__builtin_mul_overflow(*out, 10, out) || __builtin_add_overflow(*out, *at - '0', out))
            return NULL;
    return at == text ? NULL : at;
}

bool units_parse_count(const char *text, unsigned *out)
{
    uint64_t value;
    const char *rest = take_digits(text, &value);

    if (!rest || *rest || value > UINT_MAX)
        return false;
    *out = (unsigned)value;
    return true;
}

bool units_parse_size(const char *text, uint64_t *out)
{
    uint64_t whole, unit = 1;
    double fraction = 0, place = 1;
    const char *at = take_digits(text, &whole);

    if (!at)
        return false;
    if (*at == '.' && isdigit((unsigned char)at[1])) {
        for (at++; isdigit((unsigned char)*at); at++) {
            place *= 10;
            fraction += (*at - '0') / place;
        }
    }
    at += *at == ' ';

    const char *prefix = *at ? strchr(prefixes, toupper((unsigned char)*at)) : NULL;
    if (prefix) {
        unit <<= 10 * (prefix - prefixes + 1);
        at += 1 + (tolower((unsigned char)at[1]) == 'i');
    }
    if ((*at && strcasecmp(at, "b") != 0) || (!prefix && fraction > 0))
        return false;
    if (__builtin_mul_overflow(whole, unit, &whole) ||
        __builtin_add_overflow(whole, (uint64_t)(fraction * (double)unit), &whole))
        return false;
    *out = whole;
    return true;
}

struct units_text units_size(uint64_t bytes)
{
    struct units_text out;
    double value = (double)bytes / 1024;
    const char *prefix = prefixes;

    for (; value >= 1023.5 && prefix[1]; prefix++)
        value /= 1024;
    if (bytes < 1024)
        (void)snprintf(out.text, sizeof out.text, "%" PRIu64 " B", bytes);
    else
        (void)snprintf(out.text, sizeof out.text, "%.*f %ciB", value < 99.95, value, *prefix);
    return out;
}

struct units_text units_duration(uint64_t seconds)
{
    struct units_text out;
    unsigned s = seconds > UINT_MAX ? UINT_MAX : (unsigned)seconds;

    if (s < 60)
        (void)snprintf(out.text, sizeof out.text, "%u s", s);
    else if (s < 3600)
        (void)snprintf(out.text, sizeof out.text, "%u min %u s", s / 60, s % 60);
    else
        (void)snprintf(out.text, sizeof out.text, "%u h %u min", s / 3600, s / 60 % 60);
    return out;
}

const char *units_plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}
