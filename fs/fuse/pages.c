/* The kernel fails a dead daemon's requests when its descriptors of /dev/fuse are closed. A thread
 * that is dropping pages holds one open, and may be waiting for just such a request. So:
 *
 * 1. These threads have a descriptor table of their own, with a clone of the session's descriptor.
 *    The session's then closes without them, which fails the requests that had been read.
 * 2. Before the first drop they start a process, the guard. If the daemon dies, it fails the
 *    requests that had not been read, until these threads have gone too.
 *
 * They must not log, since the log's descriptor is not in their table. */
#include "fs/fuse/pages.h"

#include "fs/base/child.h"
#include "fs/base/clock.h"
#include "fs/base/interrupt.h"
#include "fs/base/log.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum {
    THREADS = 8,          /* The droppers. */
    RECHECK_MS = 100,     /* How often a wait for a drop checks whether to give up. */
    REFUSAL_MS = 1000,    /* The longest that a refusal is held back. */
    LOCKED_PAGE_MS = 20,  /* After this, a page is taken to be locked by the refused write. */
    GUARD_EXIT_MS = 1000, /* How long pages_close waits for the guard to end. */
    GUARD_BUFFER_BYTES = 2 << 20, /* The kernel wants room for the largest write. */
};

/* The guard's standard streams. The pipes carry nothing: they only tell who has gone. */
enum {
    GUARD_DAEMON_FD,
    GUARD_DEVICE_FD,
    GUARD_DROPPERS_FD,
};

struct pages {
    struct pool *keeper; /* One thread, which makes the table and the droppers that share it. */
    struct pool *droppers;
    int keeper_err;     /* How starting the droppers went. */
    bool own_table;     /* They have a descriptor table of their own. */
    int device_fd;      /* In the droppers' table; until pages_attach, in the daemon's too. */
    int daemon_pipe[2]; /* The droppers' table has the reading end, and the daemon's the other. */
    bool attached;      /* pages_attach has run, so `device_fd` is not for pages_close to close. */

    struct mutex guard_lock;
    pid_t guard; /* 0 if there is none. */

    struct mutex lock;      /* For what follows, and for every drop. */
    pthread_cond_t changed; /* A drop is done. */
    bool winding_down;
};

/* One range to drop. Its caller frees it if it is done by then, and otherwise its dropper does. */
struct drop {
    struct pages *pages;
    uint64_t ino, from, to;
    uint64_t tail;    /* Where the part of a last page starts, or `to`. */
    uint64_t tail_ms; /* When all before it had been dropped, or 0. */
    bool done;
    bool abandoned; /* Its caller no longer waits for it. */
    int err;
};

/* In the guard: read one request from the kernel, and answer that the daemon has gone. */
static void fail_request(char *buffer)
{
    const struct fuse_in_header *request = (const void *)buffer;

    if (read(GUARD_DEVICE_FD, buffer, GUARD_BUFFER_BYTES) < (ssize_t)sizeof *request)
        return;
    const struct fuse_out_header reply = {
        .len = sizeof reply, .error = -ENOTCONN, .unique = request->unique};
    if (write(GUARD_DEVICE_FD, &reply, sizeof reply) < 0)
        return; /* Some requests take no answer. */
}

int pages_guard_main(void)
{
    struct pollfd watch[] = {{GUARD_DEVICE_FD, POLLIN, 0}, {GUARD_DROPPERS_FD, POLLIN, 0}};
    char byte;

    /* Nothing is ever written to this pipe. The read ends when the daemon's end is closed. */
    if (TEMP_FAILURE_RETRY(read(GUARD_DAEMON_FD, &byte, 1)) != 0)
        return EXIT_FAILURE;
    char *buffer = mem_resize(NULL, GUARD_BUFFER_BYTES, 1);
    while (TEMP_FAILURE_RETRY(poll(watch, COUNT_OF(watch), -1)) > 0) {
        bool connected = watch[0].revents == POLLIN;
        bool droppers_gone = watch[1].revents != 0;
        if (!connected || droppers_gone)
            break;
        fail_request(buffer);
    }
    free(buffer);
    return EXIT_SUCCESS;
}

/* If none can be started, the pages are dropped all the same, and the next drop tries again. */
static void start_guard(struct pages *pages)
{
    int ends[2];

    mutex_lock(&pages->guard_lock);
    if (pages->own_table && !pages->guard && !pipe2(ends, O_CLOEXEC)) {
        const int streams[] = {
            [GUARD_DAEMON_FD] = pages->daemon_pipe[0],
            [GUARD_DEVICE_FD] = pages->device_fd,
            [GUARD_DROPPERS_FD] = ends[0],
        };
        if (child_start_self(PAGES_GUARD_NAME, streams, &pages->guard)) {
            pages->guard = 0;
            close(ends[1]); /* Otherwise it closes with the table. */
        }
        close(ends[0]);
    }
    mutex_unlock(&pages->guard_lock);
}

/* Have the kernel drop [from, to). The write returns only when it has. */
static int notify_kernel(const struct drop *drop, uint64_t from, uint64_t to)
{
    const struct {
        struct fuse_out_header head;
        struct fuse_notify_inval_inode_out range;
    } notice = {
        {.len = sizeof notice, .error = FUSE_NOTIFY_INVAL_INODE},
        {.ino = drop->ino, .off = (int64_t)from, .len = (int64_t)(to - from)},
    };

    if (from == to)
        return 0; /* The kernel would take that for the rest of the file. */
    return write(drop->pages->device_fd, &notice, sizeof notice) < 0 ? -errno : 0;
}

/* A dropper's job. The last page goes in a step of its own, so that pages_drop_refused can tell
 * when only that one is left. */
static void run_drop(void *arg)
{
    struct drop *drop = arg;
    struct pages *pages = drop->pages;

    start_guard(pages);
    int err = notify_kernel(drop, drop->from, drop->tail);
    if (!err && drop->tail < drop->to) {
        mutex_lock(&pages->lock);
        drop->tail_ms = clock_ms();
        mutex_unlock(&pages->lock);
        err = notify_kernel(drop, drop->tail, drop->to);
    }

    mutex_lock(&pages->lock);
    drop->err = err;
    drop->done = true;
    if (drop->abandoned)
        free(drop);
    cond_wake(&pages->changed);
    mutex_unlock(&pages->lock);
}

static struct drop *start_drop_locked(struct pages *pages, uint64_t ino, uint64_t offset,
                                      uint64_t len)
{
    uint64_t page_bytes = (uint64_t)sysconf(_SC_PAGESIZE);
    struct drop *drop = mem_zalloc(1, sizeof *drop);

    assert_held(&pages->lock);
    *drop = (struct drop){.pages = pages, .ino = ino, .from = offset, .to = offset + len};
    drop->tail = max_u64(offset, drop->to - drop->to % page_bytes);
    if (drop->tail == drop->to && len < page_bytes)
        drop->tail = offset; /* It covers only the end of its one page. */
    if (pages->winding_down) {
        drop->done = true;
        drop->err = -ESHUTDOWN;
    } else {
        pool_run(pages->droppers, run_drop, drop);
    }
    return drop;
}

/* A drop that is not done goes on, and frees itself. */
static void release_drop_locked(struct drop *drop)
{
    assert_held(&drop->pages->lock);
    if (drop->done)
        free(drop);
    else
        drop->abandoned = true;
}

int pages_drop(struct pages *pages, uint64_t ino, uint64_t offset, uint64_t len)
{
    bool interrupted = false;

    mutex_lock(&pages->lock);
    struct drop *drop = start_drop_locked(pages, ino, offset, len);
    while (!drop->done && !interrupted) {
        cond_wait_ms(&pages->changed, &pages->lock, RECHECK_MS);
        if (drop->done)
            break;
        mutex_unlock(&pages->lock);
        interrupted = interrupt_requested();
        mutex_lock(&pages->lock);
    }
    int err = drop->done ? drop->err : -EINTR;
    release_drop_locked(drop);
    mutex_unlock(&pages->lock);
    return err;
}

void pages_drop_later(struct pages *pages, uint64_t ino, uint64_t offset, uint64_t len)
{
    mutex_lock(&pages->lock);
    release_drop_locked(start_drop_locked(pages, ino, offset, len));
    mutex_unlock(&pages->lock);
}

/* A write keeps its last page locked until it is answered, if it covers only a part of that page
 * and the rest is not cached. Nobody can read such a page, so there is no need to wait for it. But
 * the only sign of this case is that the page does not go at once. */
void pages_drop_refused(struct pages *pages, uint64_t ino, uint64_t offset, uint64_t len)
{
    uint64_t limit_ms = clock_ms() + REFUSAL_MS;

    mutex_lock(&pages->lock);
    struct drop *drop = start_drop_locked(pages, ino, offset, len);
    while (!drop->done && clock_ms() < limit_ms) {
        cond_wait_ms(&pages->changed, &pages->lock, LOCKED_PAGE_MS / 4);
        if (drop->tail_ms)
            limit_ms = min_u64(limit_ms, drop->tail_ms + LOCKED_PAGE_MS);
    }
    release_drop_locked(drop);
    mutex_unlock(&pages->lock);
}

/* On the keeper's thread: leave the daemon's descriptor table, keep only the two descriptors that
 * are needed, and start the droppers, which inherit the new table. A sandbox may forbid a table of
 * our own. Drops work all the same then, and it matters only if the daemon is killed during one. */
static void start_droppers(void *arg)
{
    struct pages *pages = arg;

    pages->own_table = unshare(CLONE_FILES) == 0;
    if (pages->own_table) {
        int last = (int)max_u64((uint64_t)pages->device_fd, (uint64_t)pages->daemon_pipe[0]);

        /* The standard numbers stay taken, so that the guard's streams lie above them. */
        for (int fd = 0; fd < last; fd++) {
            if (fd <= STDERR_FILENO && dup2(pages->daemon_pipe[0], fd) == fd)
                continue;
            if (fd != pages->device_fd && fd != pages->daemon_pipe[0])
                close(fd);
        }
        closefrom(last + 1);
    }
    pages->keeper_err = pool_open("pages", THREADS, &pages->droppers);
}

/* On the keeper's thread. A table closes with its last thread, but only after that was joined. */
static void stop_droppers(void *arg)
{
    struct pages *pages = arg;

    pool_close(pages->droppers);
    pages->droppers = NULL;
    if (pages->own_table)
        closefrom(0);
}

static void close_keeper(struct pages *pages)
{
    if (pages->keeper)
        pool_run(pages->keeper, stop_droppers, pages);
    pool_close(pages->keeper);
    pages->keeper = NULL;
}

int pages_open(struct pages **out)
{
    struct pages *pages = mem_zalloc(1, sizeof *pages);
    int err = 0;

    mutex_init(&pages->guard_lock, LOCK_FUSE_GUARD);
    mutex_init(&pages->lock, LOCK_FUSE_PAGES);
    cond_init(&pages->changed);
    pages->daemon_pipe[0] = pages->daemon_pipe[1] = -1;
    pages->device_fd = open("/dev/fuse", O_RDWR | O_CLOEXEC | O_NONBLOCK);
    if (pages->device_fd < 0 || pipe2(pages->daemon_pipe, O_CLOEXEC))
        err = log_errno(-errno, "cannot open /dev/fuse and a pipe");
    if (!err)
        err = pool_open("pages", 1, &pages->keeper);
    if (!err) {
        pool_run(pages->keeper, start_droppers, pages);
        pool_drain(pages->keeper);
        err = pages->keeper_err;
    }
    if (err)
        pages_close(pages);
    else
        *out = pages;
    return err;
}

int pages_attach(struct pages *pages, int session_fd)
{
    uint32_t original = (uint32_t)session_fd;

    if (pages->own_table && !ioctl(pages->device_fd, FUSE_DEV_IOC_CLONE, &original)) {
        close(pages->device_fd);
        pages->attached = true;
        return 0;
    }

    /* Without a clone, ordinary threads use the session's descriptor. */
    close_keeper(pages);
    pages->own_table = false;
    close(pages->device_fd);
    pages->device_fd = session_fd;
    pages->attached = true;
    return pool_open("pages", THREADS, &pages->droppers);
}

void pages_wind_down(struct pages *pages)
{
    mutex_lock(&pages->lock);
    pages->winding_down = true;
    mutex_unlock(&pages->lock);
    if (pages->droppers)
        pool_drain(pages->droppers);
}

void pages_close(struct pages *pages)
{
    if (!pages)
        return;
    for (unsigned i = 0; i < COUNT_OF(pages->daemon_pipe); i++)
        if (pages->daemon_pipe[i] >= 0)
            close(pages->daemon_pipe[i]);
    close_keeper(pages);
    pool_close(pages->droppers);
    if (!pages->attached && pages->device_fd >= 0)
        close(pages->device_fd);
    if (pages->guard)
        (void)child_wait(pages->guard, GUARD_EXIT_MS); /* It has nothing to report. */
    free(pages);
}
