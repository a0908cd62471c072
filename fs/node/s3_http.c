#include "fs/node/s3_http.h"

#include "fs/base/clock.h"

#include <ctype.h>
#include <curl/curl.h>
#include <inttypes.h>
#include <linux/sockios.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define TEXT_LIMIT (16 * MIB) /* A page of a listing with the longest keys is about 4 MiB. */
#define CHUNK_BYTES (256L * 1024)
#define TICK_MS 50

struct connection {
    struct connection *next;
    CURLM *multi; /* It owns the sockets. */
    CURL *easy;
    int sockets[4]; /* -1 where unused. libcurl may try several addresses at once. */
};

struct transfer {
    const struct http_call *call;
    struct http_reply *reply;
    uint64_t sent, received, header_bytes;
    char content_range[96];
    bool framed; /* The body's end is marked, and not just where the connection closed. */
    bool enough; /* We hung up on a server that ignored the range. */
};

static void start_curl(void)
{
    if (curl_global_init(CURL_GLOBAL_DEFAULT))
        die("libcurl cannot start");
}

void http_pool_init(struct http_pool *pool, struct meter *meter)
{
    mutex_init(&pool->lock);
    pool->meter = meter;
}

void http_pool_clear(struct http_pool *pool)
{
    mutex_lock(&pool->lock);
    struct connection *next = pool->idle;
    pool->idle = NULL;
    mutex_unlock(&pool->lock);

    for (struct connection *connection; (connection = next); free(connection)) {
        next = connection->next;
        curl_easy_cleanup(connection->easy);
        curl_multi_cleanup(connection->multi);
    }
}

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
    if (!connection->multi || !connection->easy)
        die("out of memory");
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

static void swap_socket(struct connection *connection, int old, int fd)
{
    for (size_t i = 0; i < COUNT_OF(connection->sockets); i++)
        if (connection->sockets[i] == old) {
            connection->sockets[i] = fd;
            return;
        }
}

static curl_socket_t open_socket(void *arg, curlsocktype purpose, struct curl_sockaddr *address)
{
    int fd = socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);

    (void)purpose;
    swap_socket(arg, -1, fd);
    return fd;
}

/* What is still unsent is dropped, so that a put we gave up on does not arrive after a newer one.
 */
static int close_socket(void *arg, curl_socket_t fd)
{
    int unsent = 0;

    if (!ioctl(fd, SIOCOUTQ, &unsent) && unsent)
        (void)setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger));
    swap_socket(arg, fd, -1);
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
    char line[sizeof reply->location + 64], value[64];

    snprintf(line, sizeof line, "%.*s", (int)(size * count), data);
    transfer->header_bytes += size * count;
    if (!strncmp(line, "HTTP/", 5)) {
        reply->status = strtol(line + strcspn(line, " "), NULL, 10);
        transfer->framed = false;
    }
    take_header(line, "etag:", reply->etag, sizeof reply->etag);
    take_header(line, "location:", reply->location, sizeof reply->location);
    take_header(line, "x-amz-bucket-region:", reply->region, sizeof reply->region);
    take_header(line, "content-range:", transfer->content_range, sizeof transfer->content_range);
    if (take_header(line, "date:", value, sizeof value))
        reply->date = parse_date(value);
    if (take_header(line, "last-modified:", value, sizeof value))
        reply->modified = parse_date(value);
    if (take_header(line, "content-length:", value, sizeof value) ||
        take_header(line, "transfer-encoding:", value, sizeof value))
        transfer->framed = true;
    return size * count;
}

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

    /* A 200 brings the whole object. */
    uint64_t skip = min_u64(len, reply->status == 200 ? less_u64(call->offset, start) : 0);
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

/* Sets the outcome only if we are the ones who stop. */
static CURLcode drive(struct connection *connection, struct transfer *transfer)
{
    const struct http_call *call = transfer->call;
    struct http_reply *reply = transfer->reply;
    uint64_t moved = 0, moved_ms = clock_ms();

    for (;;) {
        int running, left;

        if (curl_multi_perform(connection->multi, &running))
            return CURLE_FAILED_INIT;

        uint64_t now = clock_ms(), total = transfer->received + transfer->header_bytes;
        if (transfer->sent)
            total += less_u64(transfer->sent, unacknowledged(connection));
        reply->longest_idle_ms = max_u64(reply->longest_idle_ms, now - moved_ms);
        if (total != moved)
            moved_ms = now;
        moved = total;
        reply->idle_ms = now - moved_ms;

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

/* Whether a 206 holds what was asked for: the whole range, or all of it that the object has. */
static bool range_is_right(const struct transfer *transfer)
{
    const struct http_call *call = transfer->call;
    uint64_t len = transfer->reply->len, end = call->offset + len;
    char want[sizeof transfer->content_range];

    int shared =
        snprintf(want, sizeof want, "bytes %" PRIu64 "-%" PRIu64 "/", call->offset, end - 1);
    if (!len || transfer->enough || strncmp(transfer->content_range, want, (size_t)shared) != 0)
        return false;
    return len == call->into.len || strtoull(transfer->content_range + shared, NULL, 10) == end;
}

static void judge(const struct transfer *transfer, CURLcode code)
{
    struct http_reply *reply = transfer->reply;
    const char *error = NULL;

    if (reply->outcome)
        error = "the server does not answer";
    else if (code && !transfer->enough)
        error = curl_easy_strerror(code);
    else if (transfer->call->into.len && reply->status == 206 && !range_is_right(transfer))
        error = "the server sent another range than was asked for";
    else if (reply->status == 200 && !transfer->framed && reply->len < transfer->call->into.len)
        error = "the server did not say where its answer ends";
    if (!error)
        return;

    if (reply->outcome || transfer->enough || !reply->error[0])
        snprintf(reply->error, sizeof reply->error, "%s", error);
    if (code == CURLE_PEER_FAILED_VERIFICATION || code == CURLE_SSL_CACERT_BADFILE)
        reply->outcome = HTTP_UNTRUSTED;
    else if (!reply->outcome)
        reply->outcome = HTTP_BROKEN;
}

void http_perform(struct http_pool *pool, struct http_call *call, struct http_reply *reply)
{
    _Static_assert(sizeof reply->error >= CURL_ERROR_SIZE, "libcurl writes its errors there");
    struct connection *connection = take_connection(pool);
    struct transfer transfer = {.call = call, .reply = reply};

    *reply = (struct http_reply){0};
    http_add_header(call, mem_printf("Expect:")); /* It would cost each put a round trip. */
    if (call->into.len)
        http_add_header(call, mem_printf("Range: bytes=%" PRIu64 "-%" PRIu64, call->offset,
                                         call->offset + call->into.len - 1));

    CURLcode code = set_options(connection, &transfer);
    if (!code && curl_multi_add_handle(connection->multi, connection->easy))
        code = CURLE_FAILED_INIT;
    if (!code) {
        code = drive(connection, &transfer);
        (void)curl_multi_remove_handle(connection->multi, connection->easy);
    }
    curl_easy_reset(connection->easy);
    give_back(pool, connection);
    curl_slist_free_all(call->headers);
    call->headers = NULL;

    judge(&transfer, code);
    pool->meter->requests++;
    pool->meter->read_bytes += transfer.received;
    pool->meter->written_bytes += transfer.sent;
}
