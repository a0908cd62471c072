/* Signs a call. The request is put in a canonical form and hashed, and the hash is signed with a
 * key that is derived from the secret, the day and the region. */
#include "fs/node/s3/sign.h"

#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DIGEST_BYTES 32
#define HEX_BYTES (2 * DIGEST_BYTES + 1)

/* The server checks a signed body. Larger ones are shards, which carry checksums of their own. */
#define SIGNED_BODY_BYTES MIB

static char *escape(const char *text, const char *also_plain)
{
    static const char plain[] =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-._~";
    char *escaped = mem_zalloc(strlen(text) + 1, 3), *end = escaped;

    for (; *text; text++)
        if (strchr(plain, *text) || strchr(also_plain, *text))
            *end++ = *text;
        else
            end += snprintf(end, 4, "%%%02X", (unsigned char)*text);
    return escaped;
}

char *s3_escape_path(const char *text)
{
    return escape(text, "/");
}

char *s3_escape_value(const char *text)
{
    return escape(text, "");
}

static void die_unless(bool worked)
{
    if (!worked)
        die("libcrypto cannot compute SHA-256");
}

static void to_hex(const uint8_t digest[DIGEST_BYTES], char hex[HEX_BYTES])
{
    for (size_t i = 0; i < DIGEST_BYTES; i++)
        snprintf(hex + 2 * i, 3, "%02x", digest[i]);
}

static void hash_parts(const struct slice *parts, unsigned count, char hex[HEX_BYTES])
{
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    uint8_t digest[DIGEST_BYTES];

    die_unless(context && EVP_DigestInit_ex(context, EVP_sha256(), NULL));
    for (unsigned i = 0; i < count; i++)
        die_unless(EVP_DigestUpdate(context, slice_data(parts[i]), parts[i].len));
    die_unless(EVP_DigestFinal_ex(context, digest, NULL));
    EVP_MD_CTX_free(context);
    to_hex(digest, hex);
}

/* Each step's HMAC is the key of the next. */
static void chain_hmac(const char *secret, const char *const *steps, size_t count,
                       char hex[HEX_BYTES])
{
    char key[sizeof(struct s3_keys){0}.secret + 4];
    uint8_t digest[DIGEST_BYTES] = {0};
    int key_len = snprintf(key, sizeof key, "AWS4%s", secret);

    for (size_t i = 0; i < count; i++) {
        die_unless(HMAC(EVP_sha256(), key, key_len, (const uint8_t *)steps[i], strlen(steps[i]),
                        digest, NULL));
        memcpy(key, digest, sizeof digest);
        key_len = sizeof digest;
    }
    explicit_bzero(key, sizeof key);
    to_hex(digest, hex);
}

void s3_sign(struct http_call *call, const struct s3_keys *keys, const char *region, time_t now)
{
    const char *host = strstr(call->url, "//") + 2, *path = host + strcspn(host, "/?");
    const char *query = strchrnul(path, '?');
    char stamp[32], day[16], body[HEX_BYTES] = "UNSIGNED-PAYLOAD", hex[HEX_BYTES];
    uint8_t digest[DIGEST_BYTES];
    struct tm utc = {0};

    gmtime_r(&now, &utc);
    strftime(stamp, sizeof stamp, "%Y%m%dT%H%M%SZ", &utc);
    strftime(day, sizeof day, "%Y%m%d", &utc);
    if (call->body_bytes <= SIGNED_BODY_BYTES)
        hash_parts(call->body, call->body_count, body);

    bool token = keys->token[0];
    const char *names = token ? "host;x-amz-content-sha256;x-amz-date;x-amz-security-token"
                              : "host;x-amz-content-sha256;x-amz-date";
    /* The method, the path, the query, each signed header, their names, and the body's hash. */
    char *canonical = mem_printf(
        "%s\n%.*s%s\n%s\nhost:%.*s\nx-amz-content-sha256:%s\nx-amz-date:%s\n%s%s%s\n%s\n%s",
        call->method, (int)(query - path), path, query == path ? "/" : "", *query ? query + 1 : "",
        (int)(path - host), host, body, stamp, token ? "x-amz-security-token:" : "", keys->token,
        token ? "\n" : "", names, body);
    die_unless(EVP_Digest(canonical, strlen(canonical), digest, NULL, EVP_sha256(), NULL));
    to_hex(digest, hex);
    free(canonical);

    char *text =
        mem_printf("AWS4-HMAC-SHA256\n%s\n%s/%s/s3/aws4_request\n%s", stamp, day, region, hex);
    const char *steps[] = {day, region, "s3", "aws4_request", text};
    chain_hmac(keys->secret, steps, COUNT_OF(steps), hex);
    free(text);

    http_add_header(call, mem_printf("Host: %.*s", (int)(path - host), host));
    http_add_header(call, mem_printf("x-amz-content-sha256: %s", body));
    http_add_header(call, mem_printf("x-amz-date: %s", stamp));
    if (token)
        http_add_header(call, mem_printf("x-amz-security-token: %s", keys->token));
    http_add_header(call, mem_printf("Authorization: AWS4-HMAC-SHA256 Credential=%s/%s/%s/s3/"
                                     "aws4_request, SignedHeaders=%s, Signature=%s",
                                     keys->id, day, region, names, hex));
}
