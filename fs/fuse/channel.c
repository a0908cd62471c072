#include "fs/fuse/channel.h"

#include "fs/base/util.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    LENGTH_BYTES = 4
};

static socklen_t make_address(const char *volume, struct sockaddr_un *out)
{
    uint64_t hash = UINT64_C(0xcbf29ce484222325);

    for (; *volume; volume++)
        hash = (hash ^ (unsigned char)*volume) * UINT64_C(0x100000001b3);
    *out = (struct sockaddr_un){.sun_family = AF_UNIX};
    int len = snprintf(out->sun_path + 1, sizeof out->sun_path - 1, "piggyfs/%016" PRIx64, hash);
    return (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)len);
}

static int last_error(void)
{
    return errno == EAGAIN ? -ETIMEDOUT : errno == EPIPE ? -ECONNRESET : -errno;
}

static int give_up(int fd)
{
    int err = last_error();

    close(fd);
    return err;
}

/* Takes what socket or accept returned. */
static int limit_waits(int fd)
{
    const struct timeval limit = {.tv_sec = CHANNEL_PATIENCE_S};

    if (fd < 0)
        return last_error();
    if (setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit) ||
        setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit))
        return give_up(fd);
    return fd;
}

int channel_listen(const char *volume)
{
    struct sockaddr_un address;
    socklen_t len = make_address(volume, &address);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

    if (fd < 0)
        return -errno;
    return bind(fd, (struct sockaddr *)&address, len) || listen(fd, SOMAXCONN) ? give_up(fd) : fd;
}

int channel_connect(const char *volume)
{
    struct sockaddr_un address;
    socklen_t len = make_address(volume, &address);
    int fd = limit_waits(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));

    return fd >= 0 && connect(fd, (struct sockaddr *)&address, len) ? give_up(fd) : fd;
}

int channel_accept(int listener)
{
    return limit_waits(accept4(listener, NULL, NULL, SOCK_CLOEXEC));
}

bool channel_trusted(int fd, const char *volume, struct ucred *peer)
{
    socklen_t len = sizeof *peer;
    struct stat st;

    *peer = (struct ucred){.uid = (uid_t)-1};
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, peer, &len))
        return false;
    return peer->uid == 0 || peer->uid == geteuid() ||
           (!stat(volume, &st) && peer->uid == st.st_uid);
}

int channel_send(int fd, const struct message *message)
{
    struct writer out = {0};
    int err = 0;

    write_uint(&out, 0, LENGTH_BYTES);
    message_encode(message, &out);
    bytes_store(out.data, out.len - LENGTH_BYTES, LENGTH_BYTES);
    if (out.len > UINT32_MAX)
        err = -EMSGSIZE;
    for (size_t done = 0; !err && done < out.len;) {
        ssize_t sent = send(fd, out.data + done, out.len - done, MSG_NOSIGNAL);
        if (sent >= 0)
            done += (size_t)sent;
        else if (errno != EINTR)
            err = last_error();
    }
    free(out.data);
    return err;
}

static int receive_exactly(int fd, uint8_t *data, size_t len)
{
    for (size_t done = 0; done < len;) {
        ssize_t got = recv(fd, data + done, len - done, 0);
        if (got > 0)
            done += (size_t)got;
        else if (!got)
            return -ECONNRESET;
        else if (errno != EINTR)
            return last_error();
    }
    return 0;
}

int channel_receive(int fd, size_t max_bytes, struct message *out)
{
    uint8_t head[LENGTH_BYTES];

    memset(out, 0, sizeof *out);
    int err = receive_exactly(fd, head, sizeof head);
    if (err)
        return err;
    size_t len = bytes_load(head, LENGTH_BYTES);
    if (len > max_bytes)
        return -EBADMSG;

    uint8_t *data = mem_resize(NULL, len, 1);
    err = receive_exactly(fd, data, len);
    if (!err)
        err = message_decode(data, len, out);
    free(data);
    return err;
}

bool channel_ready(int fd, short events, int ms)
{
    struct pollfd watch = {.fd = fd, .events = events};

    return poll(&watch, 1, ms) > 0;
}
