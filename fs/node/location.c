/* One directory or bucket can be written in many ways. This gives each location one spelling, so
 * that locations can be stored and compared as text. */
#include "fs/node/location.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/node/bucket.h"
#include "fs/node/sys.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#define MAX_LINKS 40 /* As in the kernel's own walk of a path. */

enum links {
    LINKS_FOLLOWED,
    LINKS_KEPT, /* The walk then does no I/O. */
};

/* Walk *rest from `path`, in which "" is the root. Unlike realpath(3) this goes on through parts
 * that are missing or unreadable: a dead node must keep its name. */
static int resolve(char path[PATH_MAX], char **rest, enum links treatment)
{
    char target[PATH_MAX];
    unsigned links = 0;
    const char *part = *rest;

    for (;;) {
        part += strspn(part, "/");
        if (*part == '\0')
            return 0;

        size_t len = strcspn(part, "/"), used = strlen(path);
        const char *after = part + len;

        if (len <= 2 && strspn(part, ".") == len) {
            if (len == 2 && used)
                *strrchr(path, '/') = '\0';
            part = after;
            continue;
        }
        /* An object's name must still fit after the location. */
        if (len > NAME_MAX || used + len + 2 + NODE_NAME_BYTES > PATH_MAX)
            return -ENAMETOOLONG;
        path[used] = '/';
        *(char *)mempcpy(path + used + 1, part, len) = '\0';
        part = after;
        if (treatment == LINKS_KEPT || sys_readlink(path, target, sizeof target))
            continue;
        if (++links > MAX_LINKS)
            return -ELOOP;

        /* This part is a link. Take it off `path`, and walk its target before the rest. */
        char *followed = mem_printf("%s%s", target, after);
        free(*rest);
        *rest = followed;
        part = followed;
        if (target[0] == '/')
            path[0] = '\0';
        else
            path[used] = '\0';
    }
}

/* A walk in a thread of its own, which is left behind if it hangs. */
struct walk {
    atomic_uint refs; /* The thread's and the caller's. */
    atomic_bool done;
    char path[PATH_MAX], *rest;
    int err;
};

static void walk_unref(struct walk *walk)
{
    if (--walk->refs)
        return;
    free(walk->rest);
    free(walk);
}

static void *run_walk(void *arg)
{
    struct walk *walk = arg;

    walk->err = resolve(walk->path, &walk->rest, LINKS_FOLLOWED);
    walk->done = true;
    walk_unref(walk);
    return NULL;
}

/* Reading a link on a hung disk blocks, so another thread does it. Past the deadline this gives
 * -ETIMEDOUT, and `path` is worked out from the text alone. */
static int resolve_in_time(char path[PATH_MAX], char **rest, uint64_t deadline_ms)
{
    struct walk *walk = mem_zalloc(1, sizeof *walk);
    uint64_t until = clock_ms() + deadline_ms;
    pthread_t thread;

    memcpy(walk->path, path, PATH_MAX);
    walk->rest = mem_printf("%s", *rest);
    walk->refs = 2;
    int err = thread_start(&thread, "resolve", run_walk, walk);
    if (err) {
        free(walk->rest);
        free(walk);
        return err;
    }
    if (pthread_detach(thread))
        die("pthread_detach failed");
    while (!walk->done && clock_ms() < until)
        clock_sleep_ms(1);
    if (walk->done) {
        memcpy(path, walk->path, PATH_MAX);
        err = walk->err;
    } else {
        err = resolve(path, rest, LINKS_KEPT) ? -ENAMETOOLONG : -ETIMEDOUT;
    }
    walk_unref(walk);
    return err;
}

/* A deadline of 0 walks the path on this thread, however long that takes. */
static int canonical_path(const char *location, uint64_t deadline_ms, char **out)
{
    char path[PATH_MAX] = "";

    int err = location[0] == '/' ? 0 : sys_getcwd(path, sizeof path);
    if (err)
        return log_errno(err, "%s: cannot tell the current directory", location);
    if (!strcmp(path, "/"))
        path[0] = '\0';

    char *rest = mem_printf("%s", location);
    err = deadline_ms ? resolve_in_time(path, &rest, deadline_ms)
                      : resolve(path, &rest, LINKS_FOLLOWED);
    free(rest);
    if (err && err != -ETIMEDOUT)
        return log_errno(err, "%s: cannot follow the path", location);
    *out = mem_printf("%s", path[0] ? path : "/");
    return err;
}

int node_canonical(const char *location, char **out)
{
    return node_canonical_in_time(location, &(struct node_options){0}, out);
}

int node_canonical_in_time(const char *location, const struct node_options *options, char **out)
{
    if (bucket_named(location)) {
        struct bucket bucket;
        const char *wrong = bucket_parse(location, &bucket);

        if (wrong)
            return log_fail(-EINVAL, "an s3:// node is not valid: %s", wrong);
        *out = bucket_format(&bucket);
        return 0;
    }

    size_t scheme = strcspn(location, ":/");
    if (!strncmp(location + scheme, "://", 3))
        return log_fail(-EINVAL,
                        "%.*s:// is no kind of node: give a directory or s3://BUCKET/PREFIX",
                        (int)scheme, location);
    if (!location[0])
        return log_fail(-EINVAL, "a path is empty: give a directory or s3://BUCKET/PREFIX");
    return canonical_path(location, options->inline_io ? 0 : options->deadline_ms, out);
}

static bool bucket_contains(const char *outer, const char *inner)
{
    struct bucket a, b;

    if (bucket_parse(outer, &a) || bucket_parse(inner, &b))
        return !strcmp(outer, inner);

    /* With no endpoint given, the profile may name one. */
    return !strcmp(a.name, b.name) && !strcmp(a.endpoint, b.endpoint) &&
           (a.endpoint[0] || !strcmp(a.profile, b.profile)) &&
           !strncmp(a.prefix, b.prefix, strlen(a.prefix));
}

bool node_contains(const char *outer, const char *inner)
{
    if (bucket_named(outer) || bucket_named(inner))
        return bucket_named(outer) && bucket_named(inner) && bucket_contains(outer, inner);

    size_t len = strcmp(outer, "/") ? strlen(outer) : 0;
    return !strncmp(outer, inner, len) && (!inner[len] || inner[len] == '/');
}

bool node_same_place(const char *a, const char *b)
{
    return node_contains(a, b) && node_contains(b, a);
}

/* Remove the directory at `path`, and cut `path` down to its parent, with "" for the root. */
static int remove_last_part(char *path)
{
    char *slash = strrchr(path, '/');

    *slash = '\0';
    int parent = sys_open(AT_FDCWD, path[0] ? path : "/", O_RDONLY | O_DIRECTORY);
    if (parent < 0)
        return parent;
    int err = sys_rmdir(parent, slash + 1);
    sys_close(parent);
    return err;
}

void node_remove_levels(const char *location, unsigned levels)
{
    if (bucket_named(location))
        return;

    char *path = mem_printf("%s", location);
    for (; levels > 0; levels--) {
        /* The deeper ones may never have been made. One that is not empty is in use. */
        int err = remove_last_part(path);
        if (err && err != -ENOENT)
            break;
    }
    free(path);
}
