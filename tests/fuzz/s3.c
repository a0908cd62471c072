/* The XML that an S3 server sends, its Content-Range header, and the lease that a bucket holds. */
#include "tests/fuzz/fuzz.h"

#include "fs/node/s3/holder.h"
#include "fs/node/s3/range.h"
#include "fs/node/s3/xml.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

static void require_printable(const char *text)
{
    for (; *text; text++)
        REQUIRE(isprint((unsigned char)*text));
}

static void run_xml(const uint8_t *data, size_t len)
{
    struct s3_error error;
    struct s3_page page;

    s3_parse_error(data, len, &error);
    require_printable(error.code);
    require_printable(error.message);
    require_printable(error.region);
    if (!s3_parse_page(data, len, &page))
        return;
    REQUIRE(strlen(page.next) < sizeof page.next);
    for (size_t i = 0; i < page.count; i++)
        REQUIRE(strlen(page.objects[i].key) < S3_TEXT_BYTES);
    s3_page_free(&page);
}

static void seed_xml(void)
{
    static const char *const documents[] = {
        ("<?xml version=\"1.0\"?><Error><Code>NoSuchKey</Code><Message>a &amp; b</Message>"
         "<Region>eu-west-1</Region></Error>"),
        ("<ListBucketResult xmlns=\"x\"><EncodingType>url</EncodingType>"
         "<Contents><Key>a%2Fb+c</Key><Size>4096</Size></Contents><IsTruncated>true</IsTruncated>"
         "<NextContinuationToken>t</NextContinuationToken></ListBucketResult>"),
        "<s:ListBucketResult><s:IsTruncated>false</s:IsTruncated></s:ListBucketResult>",
        "<!DOCTYPE a [<!ENTITY b \"c\">]><a>&b;</a>",
    };

    for (size_t i = 0; i < COUNT_OF(documents); i++)
        fuzz_seed(documents[i], strlen(documents[i]));
}

static void run_lease(const uint8_t *data, size_t len)
{
    struct holder holder, again;

    holder_parse(data, len, &holder);
    char *text = holder_format(&holder);
    holder_parse(text, strlen(text), &again);
    for (size_t i = 0; i < HOLDER_FIELDS; i++) {
        require_printable(holder.words[i]);
        REQUIRE(strcmp(holder.words[i], again.words[i]) == 0);
    }
    free(text);
}

static void seed_lease(void)
{
    char *text = holder_format(&(struct holder){{"host", "1a", "b-2", "3", "4", "5", "6f", "30"}});

    fuzz_seed(text, (size_t)(strstr(text, "nonce") - text));
    free(text);
}

static void run_range(const uint8_t *data, size_t len)
{
    char *text = mem_zalloc(len + 1, 1);

    if (len)
        memcpy(text, data, len);
    struct content_range range = range_parse(text);
    if (range.form == RANGE_SPAN)
        REQUIRE(range.first < range.end && range.end <= range.object_bytes);
    else
        REQUIRE(range.first == 0 && range.end == 0);
    free(text);
}

static void seed_range(void)
{
    static const char *const values[] = {"bytes 4096-8191/10000", "bytes 0-0/*", "bytes */5"};

    for (size_t i = 0; i < COUNT_OF(values); i++)
        fuzz_seed(values[i], strlen(values[i]));
}

const struct target s3_targets[] = {
    {"s3-xml", run_xml, seed_xml},
    {"s3-lease", run_lease, seed_lease},
    {"s3-range", run_range, seed_range},
    {0},
};
