/* Parses and writes the location of an S3 node. It is built even without S3 support, since any
 * build may meet such a location in a volume. */
#include "fs/node/bucket.h"

#include "fs/base/size.h"
#include "fs/base/util.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define SCHEME "s3://"
#define SIZE_KEY "size="
#define WORD "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_"

bool bucket_named(const char *location)
{
    return !strncasecmp(location, SCHEME, strlen(SCHEME));
}

/* False if the text is empty, or does not fit with its NUL. */
static bool copy_field(char *to, size_t size, const char *from, size_t len)
{
    if (!len || len >= size)
        return false;
    memcpy(to, from, len);
    to[len] = '\0';
    return true;
}

static bool made_of(const char *text, const char *letters)
{
    return !text[strspn(text, letters)];
}

/* Whether the first `len` characters are "", "." or "..". */
static bool is_dots(const char *text, size_t len)
{
    return len <= 2 && strspn(text, ".") >= len;
}

/* Two spellings of one endpoint must compare equal, so the scheme and the host go to lower case,
 * and final slashes are dropped. */
const char *bucket_tidy_endpoint(char *url)
{
    if (strchr(url, '@'))
        return "an endpoint must not hold credentials: put them in a profile";
    if (strncasecmp(url, "http://", 7) != 0 && strncasecmp(url, "https://", 8) != 0)
        return "an endpoint must start with https:// or http://";

    char *host = strchr(url, '/') + 2;
    size_t host_len = strcspn(host, "/");
    if (!host_len || !made_of(host, WORD ":[]/~"))
        return "an endpoint must look like https://HOST or https://HOST:PORT";
    for (char *at = url; at < host + host_len; at++)
        *at = (char)tolower((unsigned char)*at);
    for (size_t len = strlen(host); host[len - 1] == '/'; len--)
        host[len - 1] = '\0';
    return NULL;
}

const char *bucket_check_region(const char *region)
{
    return made_of(region, WORD) ? NULL : "a region has only letters, digits and dashes";
}

/* Store the parts between `text` and `end`, each followed by one slash. Empty parts are dropped. */
static const char *parse_prefix(const char *text, const char *end, struct bucket *out)
{
    size_t used = 0;

    while (text < end) {
        size_t len = strcspn(text, "/?");

        if (len && is_dots(text, len))
            return "a prefix must not have . or .. as a part";
        if (len && !copy_field(out->prefix + used, sizeof out->prefix - used - 1, text, len))
            return "the prefix is too long";
        if (len) {
            used += len;
            out->prefix[used++] = '/';
        }
        text += len + 1;
    }
    for (size_t i = 0; i < used; i++)
        if (iscntrl((unsigned char)out->prefix[i]))
            return "a prefix must not hold control characters";
    return NULL;
}

static const char *parse_size(const char *text, size_t len, struct bucket *out)
{
    char value[32];

    if (out->size_bytes)
        return "an option is given twice";
    if (!copy_field(value, sizeof value, text, len) || !size_parse(value, &out->size_bytes))
        return "a size is written like size=500G or size=1.5T";
    if (out->size_bytes < MIB)
        return "a size must be 1M or more: give its unit, as in size=500G";
    return NULL;
}

/* `text` starts with one KEY=VALUE of the query, which is `len` characters long. */
static const char *parse_option(const char *text, size_t len, struct bucket *out)
{
    const struct {
        const char *key;
        char *value;
        size_t size;
    } options[] = {
        {"endpoint=", out->endpoint, sizeof out->endpoint},
        {"profile=", out->profile, sizeof out->profile},
        {"region=", out->region, sizeof out->region},
    };

    if (!strncmp(text, SIZE_KEY, strlen(SIZE_KEY)))
        return parse_size(text + strlen(SIZE_KEY), len - strlen(SIZE_KEY), out);
    for (size_t i = 0; i < COUNT_OF(options); i++) {
        size_t skip = strlen(options[i].key);

        if (strncmp(text, options[i].key, skip) != 0)
            continue;
        if (options[i].value[0])
            return "an option is given twice";
        return copy_field(options[i].value, options[i].size, text + skip, len - skip)
                   ? NULL
                   : "an option's value is empty or too long";
    }
    return "the only options are endpoint=URL, profile=NAME, region=NAME and size=SIZE; keys "
           "belong in a profile or in the environment";
}

const char *bucket_parse(const char *location, struct bucket *out)
{
    const char *text = location + strlen(SCHEME);
    const char *query = strchrnul(text, '?');
    size_t len = strcspn(text, "/?");

    *out = (struct bucket){0};
    if (memchr(text, ':', len) || memchr(text, '@', len))
        return "write s3://BUCKET/PREFIX, with the server in ?endpoint=URL and the keys in a "
               "profile or in the environment";
    if (!copy_field(out->name, sizeof out->name, text, len) || !made_of(out->name, WORD) ||
        is_dots(text, len))
        return "write s3://BUCKET/PREFIX, where BUCKET has only letters, digits, dots and dashes";

    const char *wrong = parse_prefix(text + len, query, out);
    while (!wrong && *query) {
        query++; /* Past the ? or &. */
        len = strcspn(query, "&");
        wrong = len ? parse_option(query, len, out) : NULL;
        query += len;
    }
    if (!wrong && out->endpoint[0])
        wrong = bucket_tidy_endpoint(out->endpoint);
    return wrong ? wrong : bucket_check_region(out->region);
}

/* In the largest unit that loses nothing. "" for no size. */
static void format_size(uint64_t bytes, char *text, size_t size)
{
    char unit[2] = "";

    text[0] = '\0';
    if (!bytes)
        return;
    for (const char *prefix = SIZE_PREFIXES; *prefix && bytes % KIB == 0; prefix++) {
        bytes /= KIB;
        unit[0] = *prefix;
    }
    snprintf(text, size, "%" PRIu64 "%s", bytes, unit);
}

char *bucket_format(const struct bucket *bucket)
{
    char size[24];
    const char *keys[] = {"endpoint=", "profile=", "region=", SIZE_KEY};
    const char *values[] = {bucket->endpoint, bucket->profile, bucket->region, size};
    char text[sizeof *bucket + 96];
    char separator = '?';

    format_size(bucket->size_bytes, size, sizeof size);
    char *end = stpcpy(stpcpy(stpcpy(stpcpy(text, SCHEME), bucket->name), "/"), bucket->prefix);
    end--; /* With or without a prefix, the text ends in a slash, which is dropped. */
    *end = '\0';
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        if (values[i][0]) {
            *end++ = separator;
            end = stpcpy(stpcpy(end, keys[i]), values[i]);
            separator = '&';
        }
    return mem_printf("%s", text);
}
