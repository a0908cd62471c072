#include "tests/unit/node_fixture.h"

#include "fs/base/log.h"

#include <fcntl.h>
#include <ftw.h>
#include <unistd.h>

/* These two take the place of libc's. No unit test can tell whether a sync has reached the disk,
 * and the real ones took most of their time, and kept the disk from tests that have deadlines.
 * They are weak, so that a test may have its own. */
__attribute__((weak)) int fsync(int fd)
{
    return fcntl(fd, F_GETFD) < 0 ? -1 : 0;
}

__attribute__((weak)) int fdatasync(int fd)
{
    return fsync(fd);
}

static int remove_one(const char *path, const struct stat *st, int kind, struct FTW *where)
{
    (void)st, (void)kind, (void)where;
    return remove(path);
}

void remove_tree(const char *path)
{
    assert_int_equal(nftw(path, remove_one, 16, FTW_DEPTH | FTW_PHYS), 0);
}

int scratch_enter(void **state)
{
    const char *base = getenv("TMPDIR");
    char *path = mem_printf("%s/piggyfs-node-XXXXXX", base ? base : "/tmp");

    log_set_sink(LOG_TO_NOWHERE);
    *state = mkdtemp(path) ? realpath(path, NULL) : NULL;
    free(path);
    return *state ? chdir(*state) : -1;
}

int scratch_leave(void **state)
{
    remove_tree(*state);
    free(*state);
    return chdir("/");
}

void write_file(const char *path, const char *text)
{
    FILE *file = fopen(path, "w");

    assert_non_null(file);
    assert_true(fputs(text, file) >= 0);
    assert_int_equal(fclose(file), 0);
}

struct node *open_node(const char *location, struct node_options options)
{
    struct node *node;
    char *canonical;

    assert_int_equal(node_canonical(location, &canonical), 0);
    assert_int_equal(node_open(canonical, &options, &node), 0);
    free(canonical);
    return node;
}

struct node *open_labelled(const char *location, struct node_options options)
{
    struct node *node = open_node(location, options);

    assert_fails(node_attach(node, NODE_HOLD_EXCLUSIVE, true), 0, "");
    assert_fails(start_put(node, NODE_LABEL, 10, 0), 0, "");
    return node;
}

struct slice pattern(size_t offset, size_t len, unsigned seed)
{
    struct slice slice = {buf_new(len), 0, len};

    for (size_t i = 0; i < len; i++)
        slice.buf->data[i] = (uint8_t)(((offset + i + seed) * 0x9e3779b97f4a7c15U) >> 56);
    return slice;
}

static struct node_io *handed_over(struct node_io *io, struct slice slice)
{
    buf_unref(slice.buf);
    return io;
}

struct node_io *start_put(struct node *node, const char *name, size_t len, unsigned seed)
{
    struct slice data = pattern(0, len, seed);

    return handed_over(node_put(node, name, &data, 1), data);
}

struct node_io *start_append(struct node *node, const char *name, size_t offset, size_t len,
                             unsigned seed)
{
    struct slice data = pattern(offset, len, seed);

    return handed_over(node_append(node, name, offset, data), data);
}

struct node_io *start_read(struct node *node, const char *name, size_t offset, size_t len)
{
    struct slice into = {buf_new(len), 0, len};

    return handed_over(node_read(node, name, offset, into), into);
}

void assert_fails(struct node_io *io, int want, const char *why)
{
    int err = node_wait(io);

    if (err != want || !strstr(node_io_why(io), why))
        fail_msg("got %d \"%s\", want %d \"%s\"", err, node_io_why(io), want, why);
    node_io_free(io);
}

void assert_reads(struct node *node, const char *name, size_t offset, size_t len, size_t want_len,
                  unsigned seed)
{
    struct slice into = {buf_new(len + BUF_ALIGN), BUF_ALIGN, len};
    struct slice want = pattern(offset, want_len, seed);
    struct node_io *io = node_read(node, name, offset, into);

    if (node_wait(io))
        fail_msg("%s: %s", name, node_io_why(io));
    assert_int_equal(node_io_len(io), want_len);
    assert_true(!memcmp(slice_data(into), slice_data(want), want_len));
    node_io_free(io);
    buf_unref(into.buf);
    buf_unref(want.buf);
}

void assert_lists(struct node *node, const char *prefix, const char *want)
{
    struct node_io *io = node_list(node, prefix);
    char got[2048] = "";
    size_t count, used = 0;

    assert_int_equal(node_wait(io), 0);
    node_io_sort_entries(io);
    const struct node_entry *entries = node_io_entries(io, &count);
    for (size_t i = 0; i < count && used < sizeof got; i++)
        used += (size_t)snprintf(got + used, sizeof got - used, "%s%s:%llu", i ? " " : "",
                                 entries[i].name, (unsigned long long)entries[i].bytes);
    node_io_free(io);
    assert_string_equal(got, want);
}

struct node_probe probe_now(struct node *node)
{
    struct node_io *io = node_probe(node);

    if (node_wait(io))
        fail_msg("probe: %s", node_io_why(io));
    struct node_probe probe = *node_io_probe(io);
    node_io_free(io);
    return probe;
}
