/* Drives one node from standard input, so that a script can test it against a real server.
 *
 *   node_shell LOCATION DEADLINE_MS CLOCK_SKEW_SECONDS
 *
 * Each line is a request. Its answer is a line with the error, a tab, and the result or the cause.
 * Objects come from and go to files: "put NAME FILE", "read NAME OFFSET LENGTH FILE". */
#include "fs/base/util.h"
#include "fs/node/node.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>

static time_t skew;

struct timespec __real_clock_wall(void);
struct timespec __wrap_clock_wall(void);

struct timespec __wrap_clock_wall(void)
{
    struct timespec now = __real_clock_wall();

    now.tv_sec += skew;
    return now;
}

static const char *word(void)
{
    const char *next = strtok(NULL, " \n");

    return next ? next : "";
}

static size_t number(void)
{
    return strtoull(word(), NULL, 10);
}

/* In two parts, as a shard is. */
static struct node_io *put(struct node *node)
{
    const char *name = word();
    FILE *file = fopen(word(), "r");
    struct stat st;

    if (!file || fstat(fileno(file), &st))
        die("cannot open the file to put");

    size_t len = (size_t)st.st_size;
    struct buf *buf = buf_new(len);
    if (fread(buf->data, 1, len, file) != len || fclose(file))
        die("cannot read the file to put");

    struct slice parts[] = {{buf, 0, len / 3}, {buf, len / 3, len - len / 3}};
    struct node_io *io = node_put(node, name, parts, COUNT_OF(parts));
    buf_unref(buf);
    return io;
}

static struct node_io *get(struct node *node)
{
    const char *name = word();
    size_t offset = number(), len = number();
    struct slice into = {buf_new(len), 0, len};
    struct node_io *io = node_read(node, name, offset, into);
    FILE *file = fopen(word(), "w");

    len = node_wait(io) ? 0 : node_io_len(io);
    if (!file || fwrite(slice_data(into), 1, len, file) != len || fclose(file))
        die("cannot write what was read");
    buf_unref(into.buf);
    return io;
}

static struct node_io *start(struct node *node, const char *verb)
{
    if (!strcmp(verb, "attach"))
        return node_attach(node, (enum node_hold)number(), true);
    if (!strcmp(verb, "detach"))
        return node_detach(node);
    if (!strcmp(verb, "put"))
        return put(node);
    if (!strcmp(verb, "read"))
        return get(node);
    if (!strcmp(verb, "remove"))
        return node_remove(node, word());
    if (!strcmp(verb, "reserve"))
        return node_set_ballast(node, number());
    if (!strcmp(verb, "list"))
        return node_list(node, word());
    return node_probe(node);
}

static void report(struct node *node, const char *verb, struct node_io *io)
{
    int err = node_wait(io);
    size_t count;

    node_io_sort_entries(io);
    const struct node_entry *entries = node_io_entries(io, &count);

    printf("%d\t%s", -err, node_io_why(io));
    for (size_t i = 0; i < count; i++)
        printf("%s\t%llu\t", entries[i].name, (unsigned long long)entries[i].bytes);
    if (!err && !strcmp(verb, "probe"))
        printf("%s%s%s", node_io_probe(io)->exists ? "exists" : "",
               node_io_probe(io)->labelled ? " labelled" : "",
               node_io_probe(io)->attached ? " attached" : "");
    if (!err && !strcmp(verb, "count"))
        printf("%llu", (unsigned long long)node_counts(node).requests);
    if (!err && !strcmp(verb, "room"))
        printf("%llu %llu", (unsigned long long)node_io_probe(io)->free_bytes,
               (unsigned long long)node_io_probe(io)->total_bytes);
    if (!err && !strcmp(verb, "reserve"))
        printf("%zu", node_io_len(io));
    printf("\n");
    fflush(stdout);
    node_io_free(io);
}

int main(int argc, char **argv)
{
    char line[2 * PATH_MAX], *location;
    struct node *node;

    if (argc != 4 || node_canonical(argv[1], &location))
        return 2;
    skew = strtol(argv[3], NULL, 10);

    struct node_options options = {.deadline_ms = (unsigned)strtoul(argv[2], NULL, 10)};
    int err = node_open(location, &options, &node);
    free(location);
    if (err)
        return 1;
    for (const char *verb; fgets(line, sizeof line, stdin) && (verb = strtok(line, " \n"));)
        report(node, verb, start(node, verb));
    node_close(node);
    return 0;
}
