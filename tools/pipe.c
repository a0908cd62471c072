/* Both ends wait with poll, since whoever shares the descriptor may have made it non-blocking. */
#include "tools/pipe.h"

#include "fs/base/log.h"
#include "tools/progress.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#define RECHECK_MS 200

/* With a pipe's usual 64 KiB, the two programs would take turns instead of working side by side.
 * This fails for anything but a pipe, or beyond the user's limit, which does no harm. */
static void widen(int fd)
{
    (void)fcntl(fd, F_SETPIPE_SZ, STREAM_PIECE_MAX);
}

static bool is_ready(int fd, short events)
{
    return poll(&(struct pollfd){.fd = fd, .events = events}, 1, RECHECK_MS) > 0;
}

static int write_output(void *arg, const void *data, size_t len)
{
    (void)arg;
    for (size_t done = 0; done < len;) {
        ssize_t written = write(STDOUT_FILENO, (const char *)data + done, len - done);

        if (written >= 0)
            done += (size_t)written;
        else if (errno == EAGAIN)
            (void)is_ready(STDOUT_FILENO, POLLOUT);
        else if (errno != EINTR)
            return log_errno(-errno, "cannot write the stream");
    }
    return 0;
}

struct stream_sink pipe_to_output(void)
{
    widen(STDOUT_FILENO);
    return (struct stream_sink){write_output, NULL};
}

static int read_input(void *arg, void *data, size_t len, size_t *done)
{
    (void)arg;
    while (!progress_interrupted()) {
        if (!is_ready(STDIN_FILENO, POLLIN))
            continue;
        ssize_t got = read(STDIN_FILENO, data, len);
        if (got >= 0) {
            *done = (size_t)got;
            return 0;
        }
        if (errno != EAGAIN && errno != EINTR)
            return -errno;
    }
    return -EINTR;
}

struct stream_source pipe_from_input(void)
{
    widen(STDIN_FILENO);
    return (struct stream_source){read_input, NULL};
}
