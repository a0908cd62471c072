/* Naming, finding and trusting the control socket, and moving whole messages over it. The daemon
 * and its clients both use this. channel.h explains the socket's name. */
#include "fs/control/channel.h"

#include "fs/base/mounts.h"
#include "fs/base/util.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define SOCKET_LIST "/proc/net/unix"

enum {
    LENGTH_BYTES = 4, /* Of the length that goes before each message. */
    NAME_BYTES = 64,  /* Room for a socket's name, with its random part. */
};

/* The name that the daemon listens under, unless a stranger has taken it first. */
static void usual_name(const char *volume, char out[NAME_BYTES])
{
    uint64_t hash = UINT64_C(0xcbf29ce484222325);

    for (; *volume; volume++)
        hash = (hash ^ (unsigned char)*volume) * UINT64_C(0x100000001b3);
    (void)snprintf(out, NAME_BYTES, "piggyfs/%016" PRIx64, hash);
}

/* Returns the address's length. The NUL that is left before the name makes it abstract. */
static socklen_t make_address(const char *name, struct sockaddr_un *out)
{
    *out = (struct sockaddr_un){.sun_family = AF_UNIX};
    size_t len = strnlen(name, sizeof out->sun_path - 1);
    memcpy(out->sun_path + 1, name, len);
    return (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + len);
}

/* errno, as this module reports it. On a socket with timeouts, EAGAIN means that one ran out. */
static int socket_error(void)
{
    if (errno == EAGAIN)
        return -ETIMEDOUT;
    if (errno == EPIPE)
        return -ECONNRESET;
    return -errno;
}

static int close_after_error(int fd)
{
    int err = socket_error();

    close(fd);
    return err;
}

/* Takes what socket or accept returned, and returns that descriptor or an error. Without timeouts,
 * a peer that is stopped in the middle of a message would hold us for ever. */
static int set_timeouts(int fd)
{
    const struct timeval limit = {.tv_sec = CHANNEL_PATIENCE_S};

    if (fd < 0)
        return socket_error();
    if (setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit) ||
        setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit))
        return close_after_error(fd);
    return fd;
}

static int listen_as(const char *name)
{
    struct sockaddr_un address;
    socklen_t len = make_address(name, &address);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

    if (fd < 0)
        return -errno;
    if (bind(fd, (struct sockaddr *)&address, len) || listen(fd, SOMAXCONN))
        return close_after_error(fd);
    return fd;
}

int channel_listen(const char *volume)
{
    char name[NAME_BYTES];
    struct ucred peer;
    uint64_t number;

    usual_name(volume, name);
    int fd = listen_as(name);
    if (fd != -EADDRINUSE)
        return fd;

    /* The name is taken. If we trust its holder, that is another daemon of this volume. */
    fd = channel_connect(volume, &peer);
    if (fd >= 0) {
        close(fd);
        return -EADDRINUSE;
    }

    /* It is a stranger, who must not keep the volume from being mounted. */
    if (getrandom(&number, sizeof number, 0) < 0)
        return -errno;
    size_t len = strlen(name);
    (void)snprintf(name + len, sizeof name - len, "/%016" PRIx64, number);
    return listen_as(name);
}

/* Once the volume file is gone, only the mount can say whose it was. But a user can make a mount
 * that names any source, so it must be one who could have kept a file in that directory. */
static bool mounted_by(const char *volume, uid_t uid)
{
    struct mount mount;
    struct stat st;

    if (!access(volume, F_OK) || mounts_of_volume(volume, &mount) || mount.owner != uid)
        return false;
    char *dir = mem_printf("%.*s/", (int)(strrchr(volume, '/') - volume), volume);
    bool could = stat(dir, &st) || st.st_uid == uid || (st.st_mode & (S_IWGRP | S_IWOTH));
    free(dir);
    return could;
}

/* It does not wait for room in the listener's queue, which a stranger could keep full for ever. */
static int connect_to(const char *name, const char *volume, struct ucred *peer)
{
    struct sockaddr_un address;
    socklen_t len = make_address(name, &address);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    int err = 0;

    if (fd < 0)
        return -errno;
    if (connect(fd, (struct sockaddr *)&address, len) || fcntl(fd, F_SETFL, 0))
        err = errno == EAGAIN ? -EAGAIN : -ECONNREFUSED;
    else if (!channel_trusted(fd, volume, peer) && !mounted_by(volume, peer->uid))
        err = -ECONNREFUSED;
    if (!err)
        return set_timeouts(fd);
    close(fd);
    return err;
}

int channel_connect(const char *volume, struct ucred *peer)
{
    char usual[NAME_BYTES], line[512];

    usual_name(volume, usual);
    int result = connect_to(usual, volume, peer);
    if (result != -ECONNREFUSED && result != -EAGAIN)
        return result;

    /* A stranger may have had the usual name when the daemon started, so try each name that adds a
     * random part to it. Each line ends in a socket's name, with an @ before it if it is abstract.
     */
    FILE *sockets = fopen(SOCKET_LIST, "re");
    if (!sockets)
        return result;
    char *marker = mem_printf(" @%s/", usual);
    while ((result == -ECONNREFUSED || result == -EAGAIN) && fgets(line, sizeof line, sockets)) {
        char *found = strstr(line, marker);
        if (!found)
            continue;
        found[strcspn(found, "\n")] = '\0';
        int fd = connect_to(found + strlen(" @"), volume, peer);
        if (fd != -ECONNREFUSED)
            result = fd;
    }
    free(marker);
    (void)fclose(sockets);
    return result;
}

int channel_accept(int listener)
{
    return set_timeouts(accept4(listener, NULL, NULL, SOCK_CLOEXEC));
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

    /* The length is known only after encoding, so leave room for it. */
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
            err = socket_error();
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
            return socket_error();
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
    /* The other end chose this length, and we are about to allocate it. */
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

/* Only root may pass the system's limit. Whatever is granted, the socket works. */
void channel_widen(int fd)
{
    const int bytes = 2 << 20;

    if (setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &bytes, sizeof bytes))
        (void)setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
}
