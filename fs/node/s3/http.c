/* Runs one HTTP exchange with libcurl. The transfer is driven in short turns, so that it can be
 * called off, and so that a stall is told from a slow link by whether any byte moves. */
#include "fs/node/s3/http.h"

#include "fs/base/clock.h"
#include "fs/node/s3/range.h"

#include <ctype.h>
#include <curl/curl.h>
#include <errno.h>
#include <inttypes.h>
#include <linux/sockios.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define TEXT_LIMIT (16 * MIB)     /* A page of a listing with the longest keys is about 4 MiB. */
#define CHUNK_BYTES (256L * 1024) /* The size of libcurl's buffers, for puts and large reads. */
#define TICK_MS 50                /* The longest wait in one turn. */
#define LONGEST_TURN_MS 200 /* What a turn of the loop takes beyond this, we were not running. */
#define PAUSE_MS 1000       /* A longer turn sets reply.paused. */

struct connection {
    struct connection *next;
    CURLM *multi; /* It owns the sockets. */
    CURL *easy;
    int sockets[4]; /* -1 where unused. libcurl may try several addresses at once. */
    int host_err;   /* Why a socket could not be made, if that was a shortage. */
};

/* The state of one exchange, for libcurl's callbacks. */
struct transfer {
    const struct http_call *call;
    struct http_reply *reply;
    uint64_t sent, received, header_bytes;
    struct content_range range;
    uint64_t announced_bytes; /* The Content-Length, or RANGE_UNKNOWN. */
    bool framed; /* The body's end is marked, and not just where the connection closed. */
    bool enough; /* We hung up on a server that sent more than the range. */
};

uint64_t uptime_ms(void)
{
    struct timespec now;

    if (clock_gettime(CLOCK_BOOTTIME, &now))
        die("clock_gettime failed");
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

bool is_host_shortage(int err)
{
    return err == -EMFILE || err == -ENFILE || err == -ENOMEM;
}

static void start_curl(void)
{
    if (curl_global_init(CURL_GLOBAL_DEFAULT))
        die("libcurl cannot start");
}

void http_pool_init(struct http_pool *pool, struct meter *meter)
{
    mutex_init(&pool->lock, LOCK_S3_CONNECTIONS);
    pool->meter = meter;
}

static void free_connection(struct connection *connection)
{
    curl_easy_cleanup(connection->easy);
    curl_multi_cleanup(connection->multi);
    free(connection);
}

void http_pool_clear(struct http_pool *pool)
{
    mutex_lock(&pool->lock);
    struct connection *next = pool->idle;
    pool->idle = NULL;
    mutex_unlock(&pool->lock);

    while (next) {
        struct connection *connection = next;

        next = connection->next;
        free_connection(connection);
    }
}

/* NULL if libcurl lacks the memory or the descriptors for a new one. */
static struct connection *take_connection(struct http_pool *pool)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    mutex_lock(&pool->lock);
    struct connection *connection = pool->idle;
    if (connection)
        pool->idle = connection->next;
    mutex_unlock(&pool->lock);
    if (connection)
        return connection;

    pthread_once(&once, start_curl);
    connection = mem_zalloc(1, sizeof *connection);
    memset(connection->sockets, -1, sizeof connection->sockets);
    connection->multi = curl_multi_init();
    connection->easy = curl_easy_init();
    if (!connection->multi || !connection->easy) {
        free_connection(connection);
        return NULL;
    }
    return connection;
}

static void give_back(struct http_pool *pool, struct connection *connection)
{
    mutex_lock(&pool->lock);
    connection->next = pool->idle;
    pool->idle = connection;
    mutex_unlock(&pool->lock);
}

void http_add_header(struct http_call *call, char *line)
{
    call->headers = curl_slist_append(call->headers, line);
    if (!call->headers)
        die("out of memory");
    free(line);
}

/* With -1 for `old` this records a socket, and with -1 for `fd` it forgets one. */
static void replace_socket(struct connection *connection, int old, int fd)
{
    for (size_t i = 0; i < COUNT_OF(connection->sockets); i++)
        if (connection->sockets[i] == old) {
            connection->sockets[i] = fd;
            return;
        }
}

/* We make libcurl's sockets ourselves, to learn why one cannot be had, and to watch what is
 * unsent in them. */
static curl_socket_t open_socket(void *arg, curlsocktype purpose, struct curl_sockaddr *address)
{
    struct connection *connection = arg;
    int fd = socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);

    (void)purpose;
    int err = errno == ENOBUFS ? -ENOMEM : -errno;
    if (fd < 0 && is_host_shortage(err))
        connection->host_err = err;
    replace_socket(connection, -1, fd);
    return fd;
}

/* What is still unsent is dropped, so that a put we gave up on does not arrive after a newer one.
 */
static int close_socket(void *arg, curl_socket_t fd)
{
    int unsent = 0;

    if (!ioctl(fd, SIOCOUTQ, &unsent) && unsent)
        (void)setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger));
    replace_socket(arg, fd, -1);
    return close(fd);
}

/* On a slow uplink the kernel may hold many seconds of what libcurl counts as sent. */
static uint64_t unacknowledged(const struct connection *connection)
{
    uint64_t total = 0;

    for (size_t i = 0; i < COUNT_OF(connection->sockets); i++) {
        int bytes = 0;

        if (connection->sockets[i] >= 0 && !ioctl(connection->sockets[i], SIOCOUTQ, &bytes))
            total += (unsigned)bytes;
    }
    return total;
}

/* Give libcurl the next bytes of the body, from the part in which they lie. */
static size_t on_send(char *data, size_t size, size_t count, void *arg)
{
    struct transfer *transfer = arg;
    uint64_t skip = transfer->sent;

    for (unsigned i = 0; i < transfer->call->body_count; i++) {
        struct slice part = transfer->call->body[i];

        if (skip < part.len) {
            size_t len = min_u64(size * count, part.len - skip);

            memcpy(data, slice_data(part) + skip, len);
            transfer->sent += len;
            return len;
        }
        skip -= part.len;
    }
    return 0;
}

/* libcurl starts over by itself if a kept connection turns out to be dead. */
static int on_rewind(void *arg, curl_off_t offset, int origin)
{
    if (origin != SEEK_SET)
        return CURL_SEEKFUNC_CANTSEEK;
    ((struct transfer *)arg)->sent = (uint64_t)offset;
    return CURL_SEEKFUNC_OK;
}

/* If `line` is that header, copy its value, unless that is too long or not printable. */
static bool take_header(const char *line, const char *name, char *value, size_t size)
{
    if (strncasecmp(line, name, strlen(name)) != 0)
        return false;
    line += strlen(name);
    line += strspn(line, " \t");

    size_t len = strcspn(line, "\r\n");
    for (size_t i = 0; i < len; i++)
        if (!isprint((unsigned char)line[i]))
            return false;
    if (len >= size)
        return false;
    memcpy(value, line, len);
    value[len] = '\0';
    return true;
}

/* Any of HTTP's three forms. curl_getdate's time_t may have 32 bits where ours has 64. */
static time_t parse_date(const char *text)
{
    static const char *const forms[] = {"%a, %d %b %Y %T GMT", "%A, %d-%b-%y %T GMT",
                                        "%a %b %d %T %Y"};

    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        struct tm fields = {0};
        if (strptime(text, forms[i], &fields)) {
            time_t date = timegm(&fields);
            return date < 0 ? 0 : date;
        }
    }
    return 0;
}

static size_t on_header(char *data, size_t size, size_t count, void *arg)
{
    struct transfer *transfer = arg;
    struct http_reply *reply = transfer->reply;
    char line[sizeof reply->location + 64], value[96];

    snprintf(line, sizeof line, "%.*s", (int)(size * count), data);
    transfer->header_bytes += size * count;
    /* An interim answer may have come before this one. */
    if (!strncmp(line, "HTTP/", 5)) {
        reply->status = strtol(line + strcspn(line, " "), NULL, 10);
        transfer->framed = false;
        transfer->range = (struct content_range){.form = RANGE_ABSENT};
        transfer->announced_bytes = RANGE_UNKNOWN;
    }
    take_header(line, "etag:", reply->etag, sizeof reply->etag);
    take_header(line, "location:", reply->location, sizeof reply->location);
    take_header(line, "x-amz-bucket-region:", reply->region, sizeof reply->region);
    /* A second Content-Range, or one that cannot be read, leaves it unknown which bytes these
     * are. */
    if (take_header(line, "content-range:", value, sizeof value) &&
        transfer->range.form == RANGE_ABSENT)
        transfer->range = range_parse(value);
    else if (!strncasecmp(line, "content-range:", strlen("content-range:")))
        transfer->range = (struct content_range){.form = RANGE_GARBLED};
    if (take_header(line, "date:", value, sizeof value))
        reply->date = parse_date(value);
    if (take_header(line, "last-modified:", value, sizeof value))
        reply->modified = parse_date(value);
    if (take_header(line, "content-length:", value, sizeof value)) {
        transfer->framed = true;
        transfer->announced_bytes = strtoull(value, NULL, 10);
    }
    if (take_header(line, "transfer-encoding:", value, sizeof value))
        transfer->framed = true;
    return size * count;
}

/* The wanted range goes into call->into, and any other body into reply->text. Returning 0 makes
 * libcurl hang up. */
static size_t on_receive(char *data, size_t size, size_t count, void *arg)
{
    struct transfer *transfer = arg;
    const struct http_call *call = transfer->call;
    struct http_reply *reply = transfer->reply;
    uint64_t len = size * count, start = transfer->received;

    transfer->received += len;
    if (!call->into.len || (reply->status != 200 && reply->status != 206)) {
        if (transfer->received > TEXT_LIMIT)
            return 0;
        write_bytes(&reply->text, data, len);
        return len;
    }

    /* The body starts where its Content-Range says, or else at the object's start. Whether that can
     * be believed is judged at the end. */
    uint64_t skip = min_u64(len, sub_or_0(call->offset, transfer->range.first + start));
    uint64_t take = min_u64(len - skip, call->into.len - reply->len);
    memcpy(slice_data(call->into) + reply->len, data + skip, take);
    reply->len += take;
    transfer->enough = skip + take < len;
    return transfer->enough ? 0 : len;
}

#define SET(option, value) (failed |= curl_easy_setopt(connection->easy, CURLOPT_##option, value))

static CURLcode set_options(struct connection *connection, struct transfer *transfer)
{
    const struct http_call *call = transfer->call;
    CURLcode failed = CURLE_OK;

    SET(URL, call->url);
    SET(PATH_AS_IS, 1L);
    SET(HTTPHEADER, call->headers);
    SET(HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    SET(USERAGENT, "piggyfs");
    SET(NOSIGNAL, 1L);
    SET(FRESH_CONNECT, (long)call->once); /* libcurl sends again if a kept connection breaks. */
    SET(TCP_KEEPALIVE, 1L);
    SET(SUPPRESS_CONNECT_HEADERS, 1L);
    SET(ERRORBUFFER, transfer->reply->error);
    SET(OPENSOCKETFUNCTION, open_socket);
    SET(OPENSOCKETDATA, connection);
    SET(CLOSESOCKETFUNCTION, close_socket);
    SET(CLOSESOCKETDATA, connection);
    SET(HEADERFUNCTION, on_header);
    SET(HEADERDATA, transfer);
    SET(WRITEFUNCTION, on_receive);
    SET(WRITEDATA, transfer);
    if (call->into.len >= CHUNK_BYTES)
        SET(BUFFERSIZE, CHUNK_BYTES);
    if (call->ca_bundle[0])
        SET(CAINFO, call->ca_bundle);
    if (!strcmp(call->method, "PUT")) {
        SET(UPLOAD, 1L);
        SET(INFILESIZE_LARGE, (curl_off_t)call->body_bytes);
        SET(UPLOAD_BUFFERSIZE, CHUNK_BYTES);
        SET(READFUNCTION, on_send);
        SET(READDATA, transfer);
        SET(SEEKFUNCTION, on_rewind);
        SET(SEEKDATA, transfer);
    } else {
        SET(CUSTOMREQUEST, call->method);
    }
    return failed ? CURLE_FAILED_INIT : CURLE_OK;
}

/* Run the transfer until it ends, stalls or is called off. Sets the outcome only in the last two
 * cases. */
static CURLcode drive_transfer(struct connection *connection, struct transfer *transfer)
{
    const struct http_call *call = transfer->call;
    struct http_reply *reply = transfer->reply;
    uint64_t moved = 0, turned_ms = uptime_ms();

    for (;;) {
        int running, left;

        CURLMcode failure = curl_multi_perform(connection->multi, &running);
        if (failure)
            return failure == CURLM_OUT_OF_MEMORY ? CURLE_OUT_OF_MEMORY : CURLE_FAILED_INIT;

        uint64_t now = uptime_ms(), total = transfer->received + transfer->header_bytes;
        if (transfer->sent)
            total += sub_or_0(transfer->sent, unacknowledged(connection));

        /* Time in which we were not running is not the server's delay. */
        if (now - turned_ms > PAUSE_MS)
            reply->paused = true;
        reply->idle_ms += min_u64(now - turned_ms, LONGEST_TURN_MS);
        turned_ms = now;
        reply->longest_idle_ms = max_u64(reply->longest_idle_ms, reply->idle_ms);
        if (total != moved)
            reply->idle_ms = 0;
        moved = total;

        if (!running) {
            const CURLMsg *done = curl_multi_info_read(connection->multi, &left);
            return done ? done->data.result : CURLE_FAILED_INIT;
        }
        if (!call->go_on(call->arg))
            reply->outcome = HTTP_CALLED_OFF;
        else if (reply->idle_ms >= call->stall_ms)
            reply->outcome = HTTP_STALLED;
        if (reply->outcome || curl_multi_poll(connection->multi, NULL, 0, TICK_MS, NULL))
            return CURLE_OPERATION_TIMEDOUT;
    }
}

/* libcurl also needs descriptors to look a name up and to read certificates, and then reports only
 * that the step failed. So see whether a few can be had. */
static int find_shortage(CURLcode code)
{
    int fds[4], err = 0;
    size_t count = 0;

    if (code != CURLE_OUT_OF_MEMORY && code != CURLE_FAILED_INIT &&
        code != CURLE_COULDNT_RESOLVE_HOST && code != CURLE_COULDNT_RESOLVE_PROXY &&
        code != CURLE_SSL_CACERT_BADFILE && code != CURLE_PEER_FAILED_VERIFICATION)
        return 0;
    while (count < COUNT_OF(fds) && !err) {
        fds[count] = eventfd(0, EFD_CLOEXEC);
        if (fds[count] < 0)
            err = -errno;
        else
            count++;
    }
    while (count)
        close(fds[--count]);
    if (is_host_shortage(err))
        return err;
    return code == CURLE_OUT_OF_MEMORY ? -ENOMEM : 0;
}

/* NULL, or why the answer to a ranged read cannot be used. */
static const char *check_range(const struct transfer *transfer)
{
    const struct http_call *call = transfer->call;
    long status = transfer->reply->status;

    if (!call->into.len || (status != 200 && status != 206 && status != 416))
        return NULL;
    return range_check(&(struct range_answer){
        .offset = call->offset,
        .len = call->into.len,
        .asked = !call->unranged,
        .status = status,
        .range = transfer->range,
        .body_bytes = transfer->enough ? transfer->announced_bytes : transfer->received,
        .framed = transfer->framed,
    });
}

static void set_outcome(struct http_reply *reply, enum http_outcome outcome, const char *error)
{
    reply->outcome = outcome;
    snprintf(reply->error, sizeof reply->error, "%s", error);
}

/* libcurl has failed with `code`. Tell a shortage here from a bad certificate and from a broken
 * exchange. */
static void classify_failure(struct http_reply *reply, CURLcode code)
{
    char text[128];

    if (!reply->host_err)
        reply->host_err = find_shortage(code);
    if (reply->host_err) {
        set_outcome(reply, HTTP_NO_MEANS, strerror_r(-reply->host_err, text, sizeof text));
        return;
    }

    bool untrusted = code == CURLE_PEER_FAILED_VERIFICATION || code == CURLE_SSL_CACERT_BADFILE;
    reply->outcome = untrusted ? HTTP_UNTRUSTED : HTTP_BROKEN;
    if (!reply->error[0])
        set_outcome(reply, reply->outcome, curl_easy_strerror(code));
}

static void set_final_outcome(const struct transfer *transfer, CURLcode code)
{
    struct http_reply *reply = transfer->reply;

    /* A server may refuse an upload, as for a quota, and hang up without reading the rest of it. */
    bool refused_early = code == CURLE_SEND_ERROR && reply->status >= 400;

    if (reply->outcome) {
        set_outcome(reply, reply->outcome, "the server does not answer");
    } else if (code && !transfer->enough && !refused_early) {
        classify_failure(reply, code);
    } else {
        const char *wrong = check_range(transfer);

        if (wrong)
            set_outcome(reply, HTTP_BAD_RANGE, wrong);
    }
}

static CURLcode run_transfer(struct http_pool *pool, struct transfer *transfer)
{
    struct connection *connection = take_connection(pool);

    if (!connection)
        return CURLE_OUT_OF_MEMORY;
    connection->host_err = 0;

    CURLcode code = set_options(connection, transfer);
    if (!code && curl_multi_add_handle(connection->multi, connection->easy))
        code = CURLE_FAILED_INIT;
    if (!code) {
        code = drive_transfer(connection, transfer);
        (void)curl_multi_remove_handle(connection->multi, connection->easy);
    }
    curl_easy_reset(connection->easy);
    transfer->reply->host_err = connection->host_err;

    /* In the pool it would keep descriptors, and be taken before one that has a socket. */
    if (connection->host_err)
        free_connection(connection);
    else
        give_back(pool, connection);
    return code;
}

void http_perform(struct http_pool *pool, struct http_call *call, struct http_reply *reply)
{
    _Static_assert(sizeof reply->error >= CURL_ERROR_SIZE, "libcurl writes its errors there");
    struct transfer transfer = {.call = call, .reply = reply};

    *reply = (struct http_reply){0};
    http_add_header(call, mem_printf("Expect:")); /* It would cost each put a round trip. */
    if (call->into.len && !call->unranged)
        http_add_header(call, mem_printf("Range: bytes=%" PRIu64 "-%" PRIu64, call->offset,
                                         call->offset + call->into.len - 1));

    CURLcode code = run_transfer(pool, &transfer);
    curl_slist_free_all(call->headers);
    call->headers = NULL;

    set_final_outcome(&transfer, code);
    pool->meter->requests++;
    pool->meter->read_bytes += transfer.received;
    pool->meter->written_bytes += transfer.sent;
}
