/* Which bytes of an object an answer to a GET holds. Servers honour a range with 206 or with 200,
 * ignore it, widen it or refuse it, so the status alone does not tell. */
#ifndef FS_NODE_S3_RANGE_H
#define FS_NODE_S3_RANGE_H

#include <stdbool.h>
#include <stdint.h>

#define RANGE_UNKNOWN UINT64_MAX

enum range_form {
    RANGE_ABSENT,  /* There is no Content-Range. */
    RANGE_SPAN,    /* It says which bytes the body holds. */
    RANGE_SIZE,    /* It gives only the object's size, as with a 416. */
    RANGE_GARBLED, /* It makes no sense. */
};

struct content_range {
    enum range_form form;
    uint64_t first, end;   /* Of a span, which stops before `end`. Otherwise 0. */
    uint64_t object_bytes; /* Or RANGE_UNKNOWN. */
};

struct range_answer {
    uint64_t offset, len; /* What is wanted. */
    bool asked;           /* The request had a Range header. */

    long status; /* 200, 206 or 416. */
    struct content_range range;
    uint64_t body_bytes; /* RANGE_UNKNOWN if we hung up before its end, which was not announced. */
    bool framed;         /* The body's end is marked, and not just where the connection closed. */
};

struct content_range range_parse(const char *value); /* Of a Content-Range header. */

/* NULL if it is certain that the body starts at range.first and holds all of the wanted bytes that
 * the object has. Otherwise, why it cannot be used. */
const char *range_check(const struct range_answer *answer);

#endif
