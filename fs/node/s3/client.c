/* Makes one call to a bucket, in as many tries as it takes. The deadline is spent only by
 * waiting: for a byte that does not come, or between tries. It starts afresh whenever the server
 * answers another call. So a slow link is not a hung node, a stalled connection is just
 * replaced, and a dead server costs one deadline. */
#include "fs/node/s3/client.h"

#include "fs/base/clock.h"
#include "fs/base/rng.h"
#include "fs/node/s3/sign.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Limits for one call. */
#define TRIES 24
#define BRIEF_TRIES 7 /* For a brief call, a server that is down, or a shortage here. */
#define STALLS 5      /* Tries in which nothing moved. */
#define CORRECTIONS 6 /* Tries that taught us a region, a time, keys or a URL. */
#define PAUSES 6      /* Tries that failed while this process was stopped. */
#define FIRST_PAUSE_MS 25
#define LONGEST_PAUSE_MS 1000
#define FAIL_FAST_MS 1000 /* Long enough to fail all that queued behind a call that gave up. */
#define SKEW_SECONDS 60   /* A smaller difference of clocks does not explain a refusal. */

/* Beside an errno, a try may end in one of these. */
enum {
    AGAIN = 1,     /* After a pause. */
    AGAIN_AT_ONCE, /* At once: we have learnt something. */
};

/* What one call carries from try to try. */
struct attempt {
    struct s3_client *client;
    struct request *request;
    struct s3_call *call;
    struct s3_config config; /* What this try is signed with. */
    time_t skew;
    char *url;             /* With no query. */
    bool redirected;       /* `url` is the server's choice, and stays. */
    bool unranged;         /* The server's answer to a range was of no use. */
    bool gave_up;          /* On the server, and not just on this call. */
    struct s3_error error; /* From the last try's answer. */
};

void s3_client_init(struct s3_client *client, const char *location, unsigned deadline_ms,
                    struct meter *meter)
{
    client->invalid = bucket_parse(location, &client->bucket);
    client->deadline_ms = deadline_ms;
    mutex_init(&client->lock, LOCK_S3_CLIENT);
    http_pool_init(&client->pool, meter);
}

void s3_client_destroy(struct s3_client *client)
{
    http_pool_clear(&client->pool);
    explicit_bzero(&client->config, sizeof client->config);
}

static bool is_allowed(const struct s3_call *call)
{
    return !call->allowed || call->allowed(call->arg);
}

/* Whether the call is still wanted. It also holds off the queue's deadline, since this file
 * keeps its own. */
static bool go_on(void *arg)
{
    const struct attempt *attempt = arg;

    request_progress(attempt->request);
    return !attempt->request->abandoned && is_allowed(attempt->call);
}

static int fail_as_called_off(const struct attempt *attempt)
{
    if (attempt->request->abandoned)
        return request_fail(attempt->request, -ETIMEDOUT, "the server does not answer");
    return request_fail(attempt->request, -ENOLCK, "the lease on the node has lapsed");
}

/* Take the client's present settings, which are loaded on first use, and work out the URL. */
static int prepare_try(struct attempt *attempt)
{
    struct s3_client *client = attempt->client;

    if (client->invalid)
        return request_fail(attempt->request, -ENODEV, "%s", client->invalid);

    mutex_lock(&client->lock);
    int err =
        client->configured ? 0 : s3_config_load(&client->bucket, attempt->request, &client->config);
    client->configured = !err;
    attempt->config = client->config;
    attempt->skew = client->skew;
    mutex_unlock(&client->lock);
    if (err || attempt->redirected)
        return err;

    const char *name = attempt->call->name;
    char *base = s3_config_url(&attempt->config, &client->bucket);
    char *key = mem_printf("/%s%s", client->bucket.prefix, name ? name : "");
    char *path = s3_escape_path(name ? key : "");
    free(attempt->url);
    attempt->url = mem_printf("%s%s", base, path);
    free(path);
    free(key);
    free(base);
    return 0;
}

/* Sign and send one try. Its outcome is left in call->reply and attempt->error. */
static void exchange(struct attempt *attempt, uint64_t stall_ms)
{
    struct s3_call *call = attempt->call;
    struct http_call http = call->http;
    char *url =
        mem_printf("%s%s%s", attempt->url, call->query ? "?" : "", call->query ? call->query : "");

    http.url = url;
    http.ca_bundle = attempt->config.ca_bundle;
    http.unranged = attempt->unranged;
    http.stall_ms = stall_ms;
    http.go_on = go_on;
    http.arg = attempt;
    if (call->condition)
        http_add_header(&http, mem_printf("%s", call->condition));
    s3_sign(&http, &attempt->config.keys, attempt->config.region,
            clock_wall().tv_sec + attempt->skew);
    free(call->reply.text.data);
    http_perform(&attempt->client->pool, &http, &call->reply);
    free(url);

    attempt->error = (struct s3_error){0};
    if (call->reply.status >= 300)
        s3_parse_error(call->reply.text.data, call->reply.text.len, &attempt->error);
}

/* Whether the text shows the start of a secret. What a server says may have been cut short. */
static bool shows_secret(const char *text, const char *secret)
{
    return secret[0] && memmem(text, strlen(text), secret, strnlen(secret, 8));
}

/* Record the cause, with the server's own words after ours unless they quote a key. Returns
 * `result`. */
static int fail_with_reply(const struct attempt *attempt, int result, const char *what)
{
    const struct http_reply *reply = &attempt->call->reply;
    const struct s3_keys *keys = &attempt->config.keys;
    const struct s3_error *error = &attempt->error;
    const char *host = strstr(attempt->url, "//") + 2;
    char detail[400];

    if (reply->outcome)
        snprintf(detail, sizeof detail, "%s", reply->error);
    else
        snprintf(detail, sizeof detail, "HTTP %ld%s%s%s%s", reply->status,
                 error->code[0] ? " " : "", error->code, error->message[0] ? ": " : "",
                 error->message);
    if (shows_secret(detail, keys->secret) || shows_secret(detail, keys->token) ||
        shows_secret(detail, keys->id))
        snprintf(detail, sizeof detail, "HTTP %ld", reply->status);
    return request_fail(attempt->request, result, "%.*s %s (%s)", (int)strcspn(host, "/"), host,
                        what, detail);
}

static bool code_is(const struct attempt *attempt, const char *code)
{
    return !strcmp(attempt->error.code, code);
}

/* A server that is asked under the wrong region names the right one. Like the two functions
 * below, this returns whether the next try will differ. */
static bool learn_region(struct attempt *attempt)
{
    const struct http_reply *reply = &attempt->call->reply;
    const char *region = reply->region[0] ? reply->region : attempt->error.region;
    struct s3_client *client = attempt->client;

    if (!region[0] || bucket_check_region(region) || !strcmp(region, attempt->config.region))
        return false;
    mutex_lock(&client->lock);
    snprintf(client->config.region, sizeof client->config.region, "%s", region);
    mutex_unlock(&client->lock);
    return true;
}

/* Servers word this refusal in several ways, so go by the date that they send. */
static bool learn_skew(struct attempt *attempt)
{
    time_t date = attempt->call->reply.date, skew = date - clock_wall().tv_sec;

    if (!date || llabs((long long)(skew - attempt->skew)) < SKEW_SECONDS)
        return false;
    mutex_lock(&attempt->client->lock);
    attempt->client->skew = skew;
    mutex_unlock(&attempt->client->lock);
    return true;
}

/* The keys in the profile may have been rotated. The endpoint stays: it is part of the node. */
static bool learn_keys(struct attempt *attempt)
{
    struct s3_client *client = attempt->client;
    struct s3_config fresh = {0};

    bool changed = !s3_config_load(&client->bucket, attempt->request, &fresh) &&
                   (strcmp(fresh.keys.id, attempt->config.keys.id) != 0 ||
                    strcmp(fresh.keys.secret, attempt->config.keys.secret) != 0 ||
                    strcmp(fresh.keys.token, attempt->config.keys.token) != 0);
    if (changed) {
        mutex_lock(&client->lock);
        client->config.keys = fresh.keys;
        mutex_unlock(&client->lock);
    }
    explicit_bzero(&fresh, sizeof fresh);
    return changed;
}

/* Followed for this call only, signed anew, and never from TLS to plain HTTP. */
static bool follow_location(struct attempt *attempt)
{
    const char *location = attempt->call->reply.location;
    int origin = (int)strcspn(attempt->url, "/") + 2, len = (int)strcspn(location, "?#");

    origin += (int)strcspn(attempt->url + origin, "/");
    /* Only a location that is a bare path is put after our scheme and host. */
    if (location[0] != '/' || location[1] == '/')
        origin = 0;

    char *url = mem_printf("%.*s%.*s", origin, attempt->url, len, location);
    bool secure = !strncmp(url, "https://", 8);
    bool plain = !strncmp(url, "http://", 7) && !strncmp(attempt->url, "http://", 7);
    size_t scheme_len = secure ? strlen("https://") : strlen("http://");

    /* An @ before the path would bring a user's name, and hide the real host. */
    if ((!secure && !plain) || memchr(url, '@', 8 + strcspn(url + scheme_len, "/"))) {
        free(url);
        return false;
    }
    free(attempt->url);
    attempt->url = url;
    attempt->redirected = true;
    return true;
}

/* A success counts only if it looks like S3's: any web server can say 200. */
static int classify_success(struct attempt *attempt)
{
    const struct s3_call *call = attempt->call;

    if (call->page && !s3_parse_page(call->reply.text.data, call->reply.text.len, call->page))
        return fail_with_reply(attempt, AGAIN, "sends a listing that is not valid");
    if (!call->page && strcmp(call->http.method, "DELETE") != 0 &&
        (!call->reply.etag[0] || (call->reply.status != 200 && call->reply.status != 206)))
        return fail_with_reply(attempt, -ENODEV,
                               "does not answer like an S3 server: check the endpoint");
    return 0;
}

/* S3 has no error for a full bucket, so each service has made up its own:
 *   Ceph       403 QuotaExceeded, 507 InsufficientCapacity
 *   MinIO      400 XMinioAdminBucketQuotaExceeded, 507 XMinioStorageFull
 *   Garage     403 AccessDenied, "Bucket size quota is reached" or "Object quota is reached"
 *   Backblaze  403 AccessDenied, "storage cap exceeded"
 *   Swift      413, "Upload exceeds quota"
 * Others pass on what their disk said. A quota on the rate of requests is not one on room. */
static bool is_out_of_room(const struct attempt *attempt)
{
    /* A message may quote the bucket's name, so one word of it proves nothing. */
    static const char *const phrases[] = {"quota is reached", "quota reached", "quota exceeded",
                                          "exceeds quota",    "over quota",    "storage cap",
                                          "no space left"};
    const struct s3_error *error = &attempt->error;
    long status = attempt->call->reply.status;

    if (strcmp(attempt->call->http.method, "PUT") != 0 || status == 429 ||
        code_is(attempt, "SlowDown"))
        return false;
    for (size_t i = 0; i < COUNT_OF(phrases); i++)
        if (strcasestr(error->message, phrases[i]))
            return true;
    return status == 507 || strstr(error->code, "Quota") || strstr(error->code, "StorageFull") ||
           code_is(attempt, "InsufficientStorage");
}

/* For an answer whose status is not 2xx. */
static int classify_refusal(struct attempt *attempt)
{
    long status = attempt->call->reply.status;

    if (status == 404 && code_is(attempt, "NoSuchKey"))
        return fail_with_reply(attempt, attempt->call->name ? -ENOENT : -ENODEV,
                               "has no such object");
    if (code_is(attempt, "NoSuchBucket"))
        return fail_with_reply(attempt, -ENODEV, "has no such bucket: make it, or check its name");
    if (status == 404)
        return fail_with_reply(attempt, -ENODEV,
                               "does not answer like an S3 server: check the endpoint");
    if (is_out_of_room(attempt))
        return fail_with_reply(attempt, -ENOSPC, "has no more room for the bucket");
    if (attempt->call->condition &&
        (status == 412 || status == 501 || code_is(attempt, "NotImplemented")))
        return fail_with_reply(attempt, -ESTALE, "refuses a conditional write");
    if ((status >= 500 && status != 501) || status == 408 || status == 409 || status == 429 ||
        code_is(attempt, "RequestTimeout") || code_is(attempt, "IncompleteBody") ||
        code_is(attempt, "XAmzContentSHA256Mismatch"))
        return fail_with_reply(attempt, AGAIN, "keeps failing");

    bool learnt = learn_region(attempt);
    if (status < 400)
        return fail_with_reply(attempt,
                               follow_location(attempt) || learnt ? AGAIN_AT_ONCE : -ENODEV,
                               "sends us elsewhere: check the endpoint and the region");
    learnt = learnt || learn_skew(attempt) || learn_keys(attempt);
    if (code_is(attempt, "RequestTimeTooSkewed"))
        return fail_with_reply(attempt, learnt ? AGAIN_AT_ONCE : -ENODEV,
                               "has another time: set the clocks");
    return fail_with_reply(
        attempt, learnt ? AGAIN_AT_ONCE : -ENODEV,
        status == 401 || status == 403 || strstr(attempt->error.code, "Token")
            ? "refuses the credentials: check the keys, and their rights to the bucket"
            : "refuses the request");
}

/* What the last try comes to: 0, a negative errno, AGAIN or AGAIN_AT_ONCE. */
static int classify_reply(struct attempt *attempt)
{
    const struct s3_call *call = attempt->call;

    if (call->reply.outcome == HTTP_CALLED_OFF)
        return fail_as_called_off(attempt);
    if (call->reply.outcome == HTTP_UNTRUSTED)
        return fail_with_reply(
            attempt, -ENODEV,
            "has a certificate that does not verify: name its authority in AWS_CA_BUNDLE");
    if (call->reply.outcome == HTTP_NO_MEANS)
        return fail_with_reply(attempt, AGAIN, "cannot be asked, for a shortage on this machine");
    if (call->reply.outcome == HTTP_BAD_RANGE) {
        /* Without a range there is no doubt where the answer starts. */
        int next = attempt->unranged ? AGAIN : AGAIN_AT_ONCE;

        attempt->unranged = true;
        return fail_with_reply(attempt, next, "does not send what is asked for");
    }
    if (call->reply.outcome)
        return fail_with_reply(attempt, AGAIN, "cannot be reached");
    if (call->reply.status == 416 && call->http.into.len)
        return 0; /* The range starts past the object's end. */
    return call->reply.status / 100 == 2 ? classify_success(attempt) : classify_refusal(attempt);
}

/* Record that a call has given up on the server or, with an `err` of 0, that one got through. */
static void set_down(struct s3_client *client, int err, const char *why)
{
    mutex_lock(&client->lock);
    client->down_err = err;
    client->down_ms = clock_ms();
    snprintf(client->down_why, sizeof client->down_why, "%s", why);
    mutex_unlock(&client->lock);
}

/* Half the step is random, so that calls that failed together do not come back together. */
uint64_t s3_pause_ms(unsigned tries)
{
    uint64_t step = min_u64((uint64_t)FIRST_PAUSE_MS << min_u64(tries, 16), LONGEST_PAUSE_MS);

    return step / 2 + rng_u64() % (step / 2);
}

void request_lock(struct request *request, struct mutex *lock)
{
    while (!mutex_lock_within(lock, FIRST_PAUSE_MS))
        request_progress(request);
}

static void sleep_unless_called_off(struct attempt *attempt, uint64_t ms)
{
    for (; ms && go_on(attempt); ms -= min_u64(ms, FIRST_PAUSE_MS))
        clock_sleep_ms(min_u64(ms, FIRST_PAUSE_MS));
}

/* How long a try may sit still. Sending again what a busy server is working on only makes it
 * busier, so the limit grows with each stall, with the body, and with the server's recent delays.
 */
static uint64_t stall_limit_ms(const struct attempt *attempt, unsigned stalls)
{
    const struct s3_client *client = attempt->client;
    unsigned doublings = stalls;

    if (attempt->call->http.body_bytes > MIB)
        doublings++;

    return max_u64((uint64_t)client->deadline_ms / 4 << doublings, 3 * client->slow_ms);
}

/* Try until the call has a result, or has used up its tries or `budget_ms` of waiting. If the
 * server answered other calls during the last try, the fault lies with this one, and the error
 * is -EIO. */
static int try_until_spent(struct attempt *attempt, unsigned max_tries, uint64_t budget_ms)
{
    struct s3_client *client = attempt->client;
    unsigned tries = 0, stalls = 0, corrections = 0, pauses = 0, answers = client->answers;
    uint64_t left_ms = budget_ms;

    for (;;) {
        int result = go_on(attempt) ? prepare_try(attempt) : fail_as_called_off(attempt);
        if (result)
            return result;
        exchange(attempt, min_u64(stall_limit_ms(attempt, stalls), left_ms));

        /* After a pause the connection may be dead and the signature too old, through no fault of
         * the server. */
        const struct http_reply *reply = &attempt->call->reply;
        bool succeeded = !reply->outcome && reply->status / 100 == 2;
        if (reply->paused && !succeeded && !attempt->call->http.once && ++pauses <= PAUSES)
            continue;

        result = classify_reply(attempt);
        if (reply->outcome == HTTP_NO_MEANS && tries + 1 >= min_u64(max_tries, BRIEF_TRIES))
            return reply->host_err;
        if (result == AGAIN_AT_ONCE && ++corrections > CORRECTIONS)
            return -ENODEV;
        if (result == AGAIN_AT_ONCE)
            continue;
        if (result != AGAIN)
            return result;

        bool stalled = reply->outcome == HTTP_STALLED;
        unsigned answers_now = client->answers;
        uint64_t pause = stalled ? 0 : s3_pause_ms(tries);
        left_ms = answers_now != answers ? budget_ms : sub_or_0(left_ms, reply->idle_ms + pause);
        if (stalled)
            stalls++;
        tries++;
        if (!left_ms || tries == max_tries || stalls == STALLS) {
            if (reply->outcome == HTTP_NO_MEANS)
                return reply->host_err;
            if (answers_now != answers)
                return -EIO;
            attempt->gave_up = !left_ms || !attempt->call->brief;
            return stalls ? -ETIMEDOUT : -ENODEV;
        }
        answers = answers_now;
        sleep_unless_called_off(attempt, pause);
    }
}

static void attempt_destroy(struct attempt *attempt)
{
    explicit_bzero(&attempt->config.keys, sizeof attempt->config.keys);
    free(attempt->url);
}

/* A read has failed as if the server were gone. If another object can be read, it is only this
 * one that is bad. This takes the tenth of the deadline that the call has left over. */
static bool witness_answers(const struct attempt *failed)
{
    struct s3_call call = {.http = {.method = "GET", .into = {buf_new(1), 0, 1}},
                           .name = failed->call->witness};
    struct attempt attempt = {.client = failed->client, .request = failed->request, .call = &call};

    int err = try_until_spent(&attempt, 1, failed->client->deadline_ms / 10);
    attempt_destroy(&attempt);
    free(call.reply.text.data);
    buf_unref(call.http.into.buf);
    return !err;
}

/* The server works, but it may only just have come back. */
static int try_last_time(struct attempt *attempt)
{
    int err = try_until_spent(attempt, 1, attempt->client->deadline_ms / 4);

    attempt->gave_up = false;
    return err == -ENODEV || err == -ETIMEDOUT ? -EIO : err;
}

int s3_perform(struct s3_client *client, struct request *request, struct s3_call *call)
{
    struct attempt attempt = {.client = client, .request = request, .call = call};

    mutex_lock(&client->lock);
    int down = client->down_err;
    bool fail_fast = down && clock_ms() - client->down_ms < FAIL_FAST_MS;
    if (fail_fast)
        request_fail(request, down, "%s", client->down_why);
    mutex_unlock(&client->lock);
    if (fail_fast)
        return down;

    /* A server that was down a moment ago gets fewer tries and less time. */
    unsigned tries = call->brief || down ? BRIEF_TRIES : TRIES;
    int err = try_until_spent(&attempt, call->http.once ? 1 : tries,
                              down ? client->deadline_ms / 3 : client->deadline_ms / 10 * 9);
    bool busy = call->reply.status == 429 || call->reply.status == 503;
    if (err == -ENODEV && call->witness && !busy && witness_answers(&attempt))
        err = try_last_time(&attempt);
    if (attempt.gave_up)
        set_down(client, err, request->why);
    if (!err || err == -ENOENT || err == -ENOSPC) {
        client->answers++;
        client->slow_ms = max_u64(client->slow_ms / 8 * 7, call->reply.longest_idle_ms);
        set_down(client, 0, "");
    }
    attempt_destroy(&attempt);
    return err;
}
