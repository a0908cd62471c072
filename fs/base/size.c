#include "fs/base/size.h"

#include <ctype.h>
#include <string.h>
#include <strings.h>

static const char prefixes[] = SIZE_PREFIXES;

const char *size_take_digits(const char *text, uint64_t *out)
{
    const char *at = text;

    for (*out = 0; isdigit((unsigned char)*at); at++)
        if (__builtin_mul_overflow(*out, 10, out) || __builtin_add_overflow(*out, *at - '0', out))
            return NULL;
    return at == text ? NULL : at;
}

bool size_parse(const char *text, uint64_t *out)
{
    uint64_t whole, unit = 1;
    double fraction = 0, place = 1;
    const char *at = size_take_digits(text, &whole);

    if (!at)
        return false;
    if (*at == '.' && isdigit((unsigned char)at[1])) {
        for (at++; isdigit((unsigned char)*at); at++) {
            place *= 10;
            fraction += (*at - '0') / place;
        }
    }
    if (*at == ' ')
        at++;

    const char *prefix = *at ? strchr(prefixes, toupper((unsigned char)*at)) : NULL;
    if (prefix) {
        unit <<= 10 * (prefix - prefixes + 1);
        at++;
        if (tolower((unsigned char)*at) == 'i')
            at++;
    }
    if ((*at && strcasecmp(at, "b") != 0) || (!prefix && fraction > 0))
        return false;
    if (__builtin_mul_overflow(whole, unit, &whole) ||
        __builtin_add_overflow(whole, (uint64_t)(fraction * (double)unit), &whole))
        return false;
    *out = whole;
    return true;
}
