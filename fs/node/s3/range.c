/* Checks an answer to a ranged GET before its bytes are used. Bytes from the wrong offset would
 * look like damage to a sound object. */
#include "fs/node/s3/range.h"

#include <ctype.h>
#include <string.h>
#include <strings.h>

static bool take_char(const char **at, char wanted)
{
    if (**at != wanted)
        return false;
    ++*at;
    return true;
}

/* Read digits and move *at past them. False if there are none, or too many. */
static bool take_number(const char **at, uint64_t *out)
{
    const char *start = *at;

    for (*out = 0; isdigit((unsigned char)**at); ++*at) {
        if (*out >= INT64_MAX / 10)
            return false;
        *out = *out * 10 + (uint64_t)(**at - '0');
    }
    return *at != start;
}

struct content_range range_parse(const char *value)
{
    const struct content_range garbled = {.form = RANGE_GARBLED};
    struct content_range range = {.form = RANGE_SIZE, .object_bytes = RANGE_UNKNOWN};
    const char *at = value;
    uint64_t last;

    if (strncasecmp(at, "bytes", strlen("bytes")) == 0)
        at += strlen("bytes");
    at += strspn(at, " =");
    if (!take_char(&at, '*')) {
        if (!take_number(&at, &range.first) || !take_char(&at, '-') || !take_number(&at, &last) ||
            last < range.first)
            return garbled;
        range.form = RANGE_SPAN;
        range.end = last + 1;
    }
    if (!take_char(&at, '/'))
        return garbled;
    if (!take_char(&at, '*') && !take_number(&at, &range.object_bytes))
        return garbled;
    if (at[strspn(at, " ")] || range.end > range.object_bytes)
        return garbled;
    return range;
}

/* The answer names its range. That must start no later than what is wanted, and reach its end or
 * the object's. */
static const char *check_span(const struct range_answer *answer)
{
    const struct content_range *range = &answer->range;
    bool reaches_end =
        range->end >= answer->offset + answer->len || range->end == range->object_bytes;

    if (range->first > answer->offset || !reaches_end)
        return "the server sent another range than was asked for";
    if (answer->body_bytes != range->end - range->first)
        return "the server's answer is not as long as the range that it names";
    return NULL;
}

/* A 200 that names no range should be the whole object. */
static const char *check_whole(const struct range_answer *answer)
{
    if (!answer->framed && answer->body_bytes < answer->offset + answer->len)
        return "the server did not say where its answer ends";

    /* A body that would fit the range may be just that, from a server that does not say so. At
     * offset 0 the two are the same bytes. */
    if (answer->asked && answer->offset > 0 && answer->body_bytes <= answer->len)
        return "the server did not say which bytes it sent";
    return NULL;
}

const char *range_check(const struct range_answer *answer)
{
    const struct content_range *range = &answer->range;

    /* Some servers also refuse a range that only ends past the object's end. */
    if (answer->status == 416) {
        bool past_end = range->form == RANGE_SIZE && range->object_bytes <= answer->offset;
        return past_end ? NULL : "the server refuses the range";
    }
    if (range->form == RANGE_SPAN)
        return check_span(answer);
    if (range->form == RANGE_ABSENT && answer->status == 200)
        return check_whole(answer);
    return "the server did not say which bytes it sent";
}
