#include "tools/units.h"

#include "fs/base/size.h"

#include <inttypes.h>
#include <limits.h>
#include <stdio.h>

bool units_parse_count(const char *text, unsigned *out)
{
    uint64_t value;
    const char *rest = size_take_digits(text, &value);

    if (!rest || *rest || value > UINT_MAX)
        return false;
    *out = (unsigned)value;
    return true;
}

bool units_parse_size(const char *text, uint64_t *out)
{
    return size_parse(text, out);
}

struct units_text units_size(uint64_t bytes)
{
    struct units_text out;
    double value = (double)bytes / 1024;
    const char *prefix = SIZE_PREFIXES;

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
