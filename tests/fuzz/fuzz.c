/* With PIGGYFS_FUZZ_SEEDS=DIR the program writes each target's seeds to DIR/TARGET, and ends. */
#include "tests/fuzz/fuzz.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len);

static const struct target *const tables[] = {
    store_targets,   journal_targets, meta_targets,
    control_targets, stream_targets,  encrypted_targets,
#ifdef HAVE_S3
    s3_targets,
#endif
};

static const struct target *chosen;
static char *seed_dir;
static unsigned seed_count;

void fuzz_seed(const void *data, size_t len)
{
    char *path = mem_printf("%s/seed-%u", seed_dir, seed_count++);
    FILE *file = fopen(path, "wb");

    REQUIRE(file && fwrite(data, 1, len, file) == len && fclose(file) == 0);
    free(path);
}

void fuzz_seed_written(struct writer *out)
{
    fuzz_seed(out->data, out->len);
    free(out->data);
    *out = (struct writer){0};
}

static void write_seeds(const char *top, const struct target *target)
{
    seed_dir = mem_printf("%s/%s", top, target->name);
    seed_count = 0;
    REQUIRE(mkdir(seed_dir, 0777) == 0 || errno == EEXIST);
    target->make_seeds();
    free(seed_dir);
}

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    const char *name = getenv("PIGGYFS_FUZZ_TARGET"), *seeds = getenv("PIGGYFS_FUZZ_SEEDS");

    (void)argc, (void)argv;
    for (size_t i = 0; i < COUNT_OF(tables); i++)
        for (const struct target *target = tables[i]; target->name; target++) {
            if (seeds)
                write_seeds(seeds, target);
            if (name && strcmp(name, target->name) == 0)
                chosen = target;
        }
    if (seeds)
        exit(0);
    if (!chosen) {
        fputs("set PIGGYFS_FUZZ_TARGET to the name of a target\n", stderr);
        exit(2);
    }
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len)
{
    chosen->run(data, len);
    return 0;
}
