#include "tools/sample.h"

#include "fs/base/log.h"
#include "fs/base/util.h"

#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    BLOCK_BYTES = 1 << 20,
    FILES_PER_TREE = 1500,
};

/* Small files first, then programs and libraries to make up the size. */
static char *const trees[] = {"/usr/include", "/usr/bin", "/usr/sbin", "/usr/lib", "/usr/share"};

enum sample_step {
    SAMPLE_COPY,
    SAMPLE_COMPARE,
};

static int make_parents(char *path, size_t from)
{
    for (char *slash = strchr(path + from + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        int err = mkdir(path, 0700) && errno != EEXIST ? -errno : 0;
        *slash = '/';
        if (err)
            return err;
    }
    return 0;
}

/* Write all of `original` to `copy`, or check that `copy` holds just that. */
static int copy_or_compare_bytes(FILE *original, FILE *copy, bool writing)
{
    static char want[BLOCK_BYTES], got[BLOCK_BYTES];
    size_t len;

    do {
        len = fread(want, 1, sizeof want, original);
        if (ferror(original) || (writing && fwrite(want, 1, len, copy) != len))
            return -errno;
        if (!writing && (fread(got, 1, sizeof got, copy) != len || memcmp(want, got, len) != 0))
            return ferror(copy) ? -errno : -EBADMSG;
    } while (len);
    return 0;
}

static int copy_or_compare(const char *path, const char *dir, enum sample_step step)
{
    bool writing = step == SAMPLE_COPY;
    char *target = mem_printf("%s%s", dir, path);
    FILE *original = fopen(path, "re"), *copy = NULL;

    int err = original ? 0 : -errno;
    if (!err && writing)
        err = make_parents(target, strlen(dir));
    if (!err) {
        copy = fopen(target, writing ? "we" : "re");
        err = copy ? 0 : -errno;
    }
    if (original && copy) {
        if (!writing)
            (void)posix_fadvise(fileno(copy), 0, 0, POSIX_FADV_DONTNEED);
        err = copy_or_compare_bytes(original, copy, writing);
    }
    if (copy && fclose(copy) && !err)
        err = -errno;
    if (original)
        (void)fclose(original);

    if (err == -EBADMSG)
        log_error("%s differs from %s", target, path);
    else if (err)
        log_errno(err, "cannot %s %s", writing ? "write" : "read", target);
    free(target);
    return err;
}

static int copy_tree(struct sample *sample, char *tree, const char *dir, uint64_t bytes,
                     const struct heal_progress *progress)
{
    struct heal_paths *files = &sample->files;
    size_t most = files->count + FILES_PER_TREE;
    FTS *walk = fts_open((char *[]){tree, NULL}, FTS_PHYSICAL | FTS_NOCHDIR | FTS_XDEV, NULL);
    int err = 0;

    if (!walk)
        return log_errno(-errno, "cannot list %s", tree);
    for (FTSENT *entry; !err && files->count < most && (entry = fts_read(walk));) {
        if (entry->fts_info != FTS_F || access(entry->fts_path, R_OK) ||
            (uint64_t)entry->fts_statp->st_size > bytes - sample->bytes)
            continue;
        err = copy_or_compare(entry->fts_path, dir, SAMPLE_COPY);
        files->paths = mem_grow(files->paths, files->count, sizeof *files->paths);
        files->paths[files->count++] = mem_printf("%s", entry->fts_path);
        sample->bytes += (uint64_t)entry->fts_statp->st_size;
        if (!err && !progress->report(progress->arg, "copying", sample->bytes, bytes))
            err = -ECANCELED;
    }
    (void)fts_close(walk);
    return err;
}

int sample_copy(struct sample *sample, const char *dir, uint64_t bytes,
                const struct heal_progress *progress)
{
    int err = 0;

    for (size_t i = 0; !err && i < COUNT_OF(trees) && sample->bytes < bytes - bytes / 16; i++)
        err = copy_tree(sample, trees[i], dir, bytes, progress);
    if (!err && !sample->bytes)
        return log_fail(-ENOENT, "found no readable files under /usr to copy");
    return err;
}

int sample_verify(const struct sample *sample, const char *dir,
                  const struct heal_progress *progress)
{
    int err = 0;

    for (size_t i = 0; !err && i < sample->files.count; i++)
        err = progress->report(progress->arg, "comparing", i, sample->files.count)
                  ? copy_or_compare(sample->files.paths[i], dir, SAMPLE_COMPARE)
                  : -ECANCELED;
    return err;
}
