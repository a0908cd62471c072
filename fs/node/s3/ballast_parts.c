/* Makes and removes the objects of a bucket's ballast. What is known of them is remembered, so
 * that a request that changes nothing costs no call to the server. */
#include "fs/node/s3/ballast_parts.h"

#include "fs/node/s3/list.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Existing nodes hold objects of this name. */
#define NAME_START HOUSEKEEPING "reserve"
#define PARTS 8
#define BYTES_MAX (2 * MIB) /* Of all parts together. */

struct part {
    char name[NODE_NAME_BYTES];
    bool exists;
    uint64_t bytes;
};

void s3_ballast_init(struct ballast *ballast, struct s3_client *client, struct usage *usage,
                     struct meter *meter)
{
    ballast->client = client;
    ballast->usage = usage;
    ballast->meter = meter;
    mutex_init(&ballast->lock, LOCK_S3_BALLAST);
}

void s3_ballast_doubt(struct ballast *ballast, struct request *request)
{
    request_lock(request, &ballast->lock);
    ballast->part_bytes = 0;
    ballast->absent = false;
    mutex_unlock(&ballast->lock);
}

static void note_part(void *arg, const char *name, uint64_t bytes)
{
    struct part *parts = arg;

    for (unsigned i = 0; i < PARTS; i++) {
        if (!strcmp(parts[i].name, name)) {
            parts[i].exists = true;
            parts[i].bytes = bytes;
        }
    }
}

/* Name every part, and list the bucket to see which of them exist. */
static int find_parts(struct ballast *ballast, struct request *request, struct part parts[PARTS])
{
    for (unsigned i = 0; i < PARTS; i++) {
        parts[i] = (struct part){0};
        snprintf(parts[i].name, sizeof parts[i].name, NAME_START "-%u", i);
    }
    return s3_list_each(ballast->client, request, NAME_START, note_part, parts);
}

static int put_part(struct ballast *ballast, struct request *request, const char *name,
                    struct slice body)
{
    struct s3_call call = {
        .http = {.method = "PUT", .body = &body, .body_count = 1, .body_bytes = body.len},
        .name = name,
    };

    int err = s3_perform(ballast->client, request, &call);
    free(call.reply.text.data);
    if (!err)
        usage_note_put(ballast->usage, name, body.len);
    return err;
}

static int remove_part(struct ballast *ballast, struct request *request, const char *name)
{
    struct s3_call call = {.http.method = "DELETE", .name = name};

    int err = s3_perform(ballast->client, request, &call);
    free(call.reply.text.data);
    if (err && err != -ENOENT)
        return err;
    usage_note_removal(ballast->usage, name);
    return 0;
}

static int remove_locked(struct ballast *ballast, struct request *request)
{
    assert_held(&ballast->lock);

    struct part parts[PARTS];
    bool freed = false;

    if (ballast->absent)
        return 0;
    ballast->part_bytes = 0;
    int err = find_parts(ballast, request, parts);
    for (unsigned i = 0; i < PARTS && !err; i++) {
        if (!parts[i].exists)
            continue;
        err = remove_part(ballast, request, parts[i].name);
        if (!err)
            freed = true;
    }
    ballast->absent = !err;
    if (freed)
        ballast->given_up++;
    return err;
}

/* As on a disk, it is taken from a bucket's size only if as much again stays free. */
static bool fits_size(struct ballast *ballast, uint64_t part_bytes, const struct part parts[PARTS])
{
    uint64_t lacking = 0, free_bytes;

    for (unsigned i = 0; i < PARTS; i++)
        lacking += sub_or_0(part_bytes, parts[i].bytes);
    return !usage_free_bytes(ballast->usage, &free_bytes) || free_bytes >= 2 * lacking;
}

/* Put each part that is missing, or shorter than `part_bytes`. */
static int keep_locked(struct ballast *ballast, struct request *request, uint64_t part_bytes)
{
    assert_held(&ballast->lock);

    struct part parts[PARTS];

    int err = find_parts(ballast, request, parts);
    if (err)
        return err;
    if (!fits_size(ballast, part_bytes, parts))
        return request_fail(request, -ENOSPC, "the bucket has no room for a reserve");

    struct slice body = {buf_new(part_bytes), 0, part_bytes};
    memset(slice_data(body), 0, body.len);
    for (unsigned i = 0; i < PARTS && !err; i++)
        if (parts[i].bytes < part_bytes)
            err = put_part(ballast, request, parts[i].name, body);
    buf_unref(body.buf);
    if (!err)
        ballast->part_bytes = part_bytes;
    return err;
}

int s3_ballast_keep(struct ballast *ballast, struct request *request, uint64_t bytes)
{
    uint64_t part_bytes = div_up(min_u64(bytes, BYTES_MAX), PARTS);
    int err = 0;

    request_lock(request, &ballast->lock);
    if (ballast->part_bytes < part_bytes) {
        ballast->absent = false;
        err = keep_locked(ballast, request, part_bytes);
    }

    /* The parts that did fit have taken the last room there was. */
    if (err == -ENOSPC) {
        int removal = remove_locked(ballast, request);

        if (removal)
            err = removal;
    }
    mutex_unlock(&ballast->lock);
    return err;
}

int s3_ballast_remove(struct ballast *ballast, struct request *request)
{
    request_lock(request, &ballast->lock);
    int err = remove_locked(ballast, request);
    mutex_unlock(&ballast->lock);
    return err;
}

bool s3_ballast_make_room(struct ballast *ballast, struct request *request,
                          unsigned given_up_before)
{
    char *refusal = request->why;

    ballast->meter->refusals++;

    /* Whatever goes wrong here, the cause to report is the server's refusal. */
    request->why = NULL;
    (void)s3_ballast_remove(ballast, request);
    free(request->why);
    request->why = refusal;
    return ballast->given_up != given_up_before;
}
