/* Taking, renewing and releasing the lease that keeps two writers off one S3 node. The numbers
 * are those of the rules in lease.h. */
#include "fs/node/s3/lease.h"

#include "fs/base/clock.h"
#include "fs/node/s3/condition.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define LEASE_NAME HOUSEKEEPING "lease"

/* The term of a lease, and the bounds on one that is set or read. */
#define USUAL_SECONDS 300
#define MIN_SECONDS 4
#define MAX_SECONDS 86400
#define AGE_LOST UINT64_MAX /* What age_ms gives for a lease that is lost. */
#define ROUNDS 5            /* How often a claim is begun again after a refused condition. */
#define RELEASE_ROUNDS 7
#define SETTLE_MS 1000 /* For a rival's write to land, where the server takes no conditions. */

/* The lease object as it was read. */
struct stored_lease {
    bool exists;
    struct holder holder;
    char etag[sizeof(struct http_reply){0}.etag];
    uint64_t seconds_left;
};

static unsigned term_seconds(const char *text)
{
    if (!text || !*text || text[strspn(text, "0123456789")])
        return USUAL_SECONDS;
    return (unsigned)min_u64(max_u64(strtoull(text, NULL, 10), MIN_SECONDS), MAX_SECONDS);
}

void lease_init(struct lease *lease, struct s3_client *client, struct ballast *ballast,
                bool inline_io)
{
    lease->ballast = ballast;
    lease->client = client;
    lease->inline_io = inline_io;
    lease->term_ms = term_seconds(getenv("PIGGYFS_LEASE_SECONDS")) * UINT64_C(1000);
    mutex_init(&lease->writing, LOCK_S3_RENEWAL);
    mutex_init(&lease->lock, LOCK_S3_LEASE);
    cond_init(&lease->stop);
}

/* (2) We stop a quarter of a term before anybody else may start. */
static bool has_lapsed(const struct lease *lease, uint64_t age)
{
    return age >= lease->term_ms / 4 * 3;
}

/* How long ago the last successful write of the lease began. This is also where a lease that
 * lapsed while the server failed is marked as lost. */
static uint64_t age_ms(struct lease *lease)
{
    mutex_lock(&lease->lock);
    uint64_t age = uptime_ms() - lease->written_ms;
    if (has_lapsed(lease, age) && lease->server_failed) /* (3) */
        lease->written_ms = 0;
    if (!lease->written_ms)
        age = AGE_LOST;
    mutex_unlock(&lease->lock);
    return age;
}

bool lease_stands(void *lease)
{
    return !has_lapsed(lease, age_ms(lease));
}

/* We hold the lease as of `ms` or, with 0, no longer hold it. */
static void set_written(struct lease *lease, uint64_t ms)
{
    mutex_lock(&lease->lock);
    lease->written_ms = ms;
    lease->server_failed = false;
    mutex_unlock(&lease->lock);
}

/* Another thread may have found the lease lost while this renewal ran. It then stays lost (3). */
static void set_renewed(struct lease *lease, uint64_t ms)
{
    mutex_lock(&lease->lock);
    if (lease->written_ms)
        lease->written_ms = ms;
    lease->server_failed = false;
    mutex_unlock(&lease->lock);
}

/* A missing lease is no error: *out is then all zeros. */
static int read_lease(struct lease *lease, struct request *request, struct stored_lease *out)
{
    struct s3_call call = {.http.method = "GET", .name = LEASE_NAME, .brief = true};
    const struct http_reply *reply = &call.reply;

    /* For want of a descriptor, an earlier try may not have learnt which process we are. */
    if (!lease->self.words[HOLDER_TOKEN][0] ||
        (!lease->taken && !lease->self.words[HOLDER_STARTED][0]))
        holder_identify(&lease->self, (unsigned)(lease->term_ms / 1000));

    int err = s3_perform(lease->client, request, &call);
    *out = (struct stored_lease){.exists = !err};
    if (!err) {
        /* (1). Both times are cut to whole seconds, hence the one more. */
        bool aged = reply->modified && reply->date > reply->modified;

        holder_parse(reply->text.data, reply->text.len, &out->holder);
        memcpy(out->etag, reply->etag, sizeof out->etag);
        out->seconds_left = sub_or_0(term_seconds(out->holder.words[HOLDER_SECONDS]) + 1,
                                     aged ? (uint64_t)(reply->date - reply->modified) : 0);
    }
    free(reply->text.data);
    return err == -ENOENT ? 0 : err;
}

static bool is_ours(const struct lease *lease, const struct stored_lease *seen)
{
    return !strcmp(seen->holder.words[HOLDER_TOKEN], lease->self.words[HOLDER_TOKEN]);
}

/* -EBUSY unless the lease is missing, expired, ours, or a dead process's. */
static int check_free(const struct lease *lease, struct request *request,
                      const struct stored_lease *seen)
{
    if (!seen->seconds_left || is_ours(lease, seen) || holder_is_dead(&seen->holder, &lease->self))
        return 0;
    return request_fail(request, -EBUSY,
                        "it is in use by process %s on %s: unmount it there, or if that machine is "
                        "down, try again in %u seconds",
                        seen->holder.words[HOLDER_PID], seen->holder.words[HOLDER_HOST],
                        (unsigned)seen->seconds_left);
}

int lease_check_free(struct lease *lease, struct request *request)
{
    struct stored_lease seen;
    int err = read_lease(lease, request, &seen);

    return err ? err : check_free(lease, request, &seen);
}

/* With `standing`, the write is called off if the lease lapses meanwhile. */
static int write_over(struct lease *lease, struct request *request, const struct stored_lease *seen,
                      enum conditions form, bool standing)
{
    char *text = holder_format(&lease->self);
    char *condition = s3_condition(form, seen->exists ? seen->etag : NULL); /* (4) */
    struct slice body = {buf_new(strlen(text)), 0, strlen(text)};
    struct s3_call call = {
        .http = {.method = "PUT", .body = &body, .body_count = 1, .body_bytes = body.len},
        .name = LEASE_NAME,
        .condition = condition,
        .brief = true,
        .allowed = standing ? lease_stands : NULL,
        .arg = lease,
    };

    memcpy(slice_data(body), text, body.len);
    unsigned given_up = lease->ballast->given_up;
    int err = s3_perform(lease->client, request, &call);
    if (err == -ENOSPC && s3_ballast_make_room(lease->ballast, request, given_up))
        err = s3_perform(lease->client, request, &call);
    free(call.reply.text.data);
    buf_unref(body.buf);
    free(condition);
    free(text);
    return err;
}

/* Whether what a renewal has read shows that nobody else has held the node. */
static int check_undisturbed(struct lease *lease, struct request *request,
                             const struct stored_lease *seen)
{
    assert_held(&lease->writing);

    bool lapsed = !lease_stands(lease);

    if (is_ours(lease, seen))
        return 0;
    if (!lapsed && lease->unwritten && !strcmp(seen->etag, lease->unwritten_etag)) /* (5) */
        return 0;
    if (!lapsed && !lease->unwritten && !seen->exists) /* (3) */
        return 0;

    set_written(lease, 0);
    if (!seen->exists)
        return request_fail(request, -ENOLCK, "the lease on the node has lapsed, and is gone");
    return request_fail(request, -ENOLCK, "process %s on %s has taken the node",
                        seen->holder.words[HOLDER_PID], seen->holder.words[HOLDER_HOST]);
}

enum claim_kind {
    CLAIM_FIRST,   /* May take over from a holder that is dead, or whose lease has expired. */
    CLAIM_RENEWAL, /* Takes over from nobody. */
};

/* Read the lease, and write it if it may be ours. If it changes in between, begin again. */
static int claim(struct lease *lease, struct request *request, enum claim_kind kind)
{
    bool renewal = kind == CLAIM_RENEWAL;
    struct stored_lease seen, refused = {0};
    enum conditions form = CONDITIONS_QUOTED;

    for (unsigned round = 0; round < ROUNDS; round++) {
        int err = read_lease(lease, request, &seen);
        if (!err && renewal)
            err = check_undisturbed(lease, request, &seen);
        if (!err)
            err = check_free(lease, request, &seen);
        if (err)
            return err;

        /* The last write was refused though the object has not changed, so the server does not
         * take that form of condition. */
        if (round && !strcmp(seen.etag, refused.etag))
            s3_condition_refused(lease->client, form);
        form = lease->client->conditions;

        uint64_t began = uptime_ms();
        if (!renewal)
            lease->taken = true;
        err = write_over(lease, request, &seen, form, renewal && lease_stands(lease));
        if (!err || err == -ENOSPC) { /* (5) */
            lease->unwritten = err == -ENOSPC;
            memcpy(lease->unwritten_etag, seen.etag, sizeof seen.etag);
            err = 0;
        }
        if (!err && renewal)
            set_renewed(lease, began);
        else if (!err)
            set_written(lease, began);
        if (err != -ESTALE && err != -ENOENT)
            return err;
        refused = seen;
    }
    return request_fail(request, -EBUSY, "others are competing for the node");
}

/* Write the lease again, unless it is lost, or was written less than `unless_younger_ms` ago. */
static int renew(struct lease *lease, struct request *request, uint64_t unless_younger_ms)
{
    int err = 0;

    request_lock(request, &lease->writing);
    uint64_t age = age_ms(lease);
    if (age != AGE_LOST && (age >= unless_younger_ms || lease->unwritten))
        err = claim(lease, request, CLAIM_RENEWAL);

    /* -ENOLCK may say only that a pause began in the middle of the write. */
    if (err && err != -ENOLCK && !is_host_shortage(err) && !has_lapsed(lease, age)) {
        mutex_lock(&lease->lock);
        lease->server_failed = true;
        mutex_unlock(&lease->lock);
    }
    mutex_unlock(&lease->writing);
    return err;
}

int lease_revive(struct lease *lease, struct request *request)
{
    return lease_stands(lease) ? 0 : renew(lease, request, lease->term_ms / 3);
}

/* The lease's own thread. With inline_io there is none, and lease_keep does its work. */
static void *keep_renewing(void *arg)
{
    struct lease *lease = arg;
    uint64_t due_ms = lease->term_ms / 3;

    /* It wakes often, without I/O, because a wait does not count the time that the machine slept.
     */
    while (!lease->renewal.abandoned) {
        (void)renew(lease, &lease->renewal, due_ms); /* If it keeps failing, (2) applies. */
        mutex_lock(&lease->lock);
        if (!lease->renewal.abandoned)
            cond_wait_ms(&lease->stop, &lease->lock, lease->term_ms / 60);
        mutex_unlock(&lease->lock);
    }
    return NULL;
}

int lease_keep(struct lease *lease, struct request *request, enum lease_renewal renewal)
{
    bool now = renewal == RENEW_NOW;
    uint64_t due_ms = now ? 0 : lease->term_ms / 3;
    bool may_renew = now || lease->inline_io || lease->unwritten;
    int err = may_renew ? renew(lease, request, due_ms) : lease_revive(lease, request);

    if (!err && !lease_stands(lease))
        err = request_fail(request, -ENOLCK, "the lease on the node has lapsed, or was taken");
    return err;
}

void lease_abandon(struct lease *lease)
{
    if (lease->renewing) {
        mutex_lock(&lease->lock);
        lease->renewal.abandoned = true;
        cond_wake(&lease->stop);
        mutex_unlock(&lease->lock);
        thread_join(lease->thread);
        free(lease->renewal.why);
        lease->renewal.why = NULL;
        lease->renewal.abandoned = false;
        lease->renewing = false;
    }
    set_written(lease, 0);
}

int lease_take(struct lease *lease, struct request *request)
{
    struct stored_lease seen;

    lease_abandon(lease);
    int err = claim(lease, request, CLAIM_FIRST);

    /* Some servers take a condition and ignore it, so see who won. */
    if (!err && lease->client->conditions == CONDITIONS_NONE)
        clock_sleep_ms(min_u64(SETTLE_MS, lease->client->deadline_ms / 4));
    if (!err)
        err = read_lease(lease, request, &seen);
    if (!err && seen.exists && !is_ours(lease, &seen) &&
        !(lease->unwritten && !strcmp(seen.etag, lease->unwritten_etag)))
        err = request_fail(request, -EBUSY, "process %s on %s took it at the same moment",
                           seen.holder.words[HOLDER_PID], seen.holder.words[HOLDER_HOST]);
    if (!err && !lease->inline_io) {
        err = thread_start(&lease->thread, "piggyfs-lease", keep_renewing, lease);
        lease->renewing = !err;
    }
    if (err)
        set_written(lease, 0);
    return err;
}

void lease_release(struct lease *lease, struct request *request)
{
    struct s3_call call = {
        .http = {.method = "DELETE", .once = true}, .name = LEASE_NAME, .brief = true};
    uint64_t until_ms = clock_ms() + lease->client->deadline_ms / 2;
    struct stored_lease seen;

    lease_abandon(lease);

    /* A lease whose deletion went unanswered may be someone else's by the next try. So each
     * deletion is sent once, and the lease is read before each. */
    for (unsigned round = 0; round < RELEASE_ROUNDS; round++) {
        if (!lease->taken || clock_ms() >= until_ms)
            break;
        if (read_lease(lease, request, &seen) != 0 || !is_ours(lease, &seen))
            break;
        /* One that is about to expire may be someone else's by the time that we delete it. */
        if (seen.seconds_left * 1000 <= lease->term_ms / 4)
            break;
        if (s3_perform(lease->client, request, &call) == 0)
            break;
        clock_sleep_ms(s3_pause_ms(round));
    }
    free(call.reply.text.data);
    lease->taken = false;
}
