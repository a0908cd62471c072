/* Opening a code: its family fills in the checks and the read sets, and the plan for encoding is
 * made at once. Also the calls that only describe a code. */
#include "codec/code.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "codec/cache.h"
#include "codec/kernels/kernel.h"

/* A read set never holds the lost shard, and gives way to a full decode that reads less. */
static void tidy_read_sets(pb_code *code)
{
    for (unsigned lost = 0; lost < code->n; lost++) {
        bool *reads = code_read(code, lost, 0, 0);
        unsigned count = 0;

        memset(code_read(code, lost, lost, 0), 0, code->alpha);
        for (unsigned symbol = 0; symbol < code->symbols; symbol++)
            if (reads[symbol])
                count++;
        if (count > code->k * code->alpha && !code->projections)
            memset(reads, 0, code->symbols);
    }
}

int pb__code_new(const struct family *family, unsigned k, unsigned r, unsigned alpha,
                 const struct kernel *kernel, pb_code **out)
{
    pb_code *code = malloc(sizeof *code);

    if (!code)
        return -ENOMEM;
    *code = (pb_code){.family = family, .k = k, .r = r, .n = k + r, .alpha = alpha};
    code->symbols = code->n * alpha;
    code->kernel = kernel;
    code->checks = calloc((size_t)alpha * r, code->symbols);
    code->reads = calloc((size_t)code->n * code->symbols, sizeof *code->reads);
    code->cache = pb__cache_new();

    int err = code->checks && code->reads && code->cache ? family->build(code) : -ENOMEM;
    if (!err) {
        tidy_read_sets(code);
        /* To encode is to decode the parity shards from the data shards. */
        err = pb__plan_decode(code, first_shards(code->n) & ~first_shards(k), PLAN_WHOLE_SHARDS,
                              first_shards(k), &code->encoder);
    }
    if (err) {
        pb_code_close(code);
        return err;
    }
    *out = code;
    return 0;
}

int pb_code_open(const char *name, unsigned k, unsigned r, unsigned alpha, pb_code **out, char *why,
                 size_t why_size)
{
    const struct family *family;

    *out = NULL;
    if (!why)
        why_size = 0;
    int err = pb__family_choose(name, k, r, &alpha, &family, why, why_size);
    if (err)
        return err;
    err = pb__code_new(family, k, r, alpha, pb__kernel_best(), out);
    snprintf(why, why_size, "%s", err ? strerror(-err) : "");
    return err;
}

void pb_code_close(pb_code *code)
{
    if (!code)
        return;
    pb_plan_free(code->encoder);
    pb__cache_free(code->cache);
    free(code->checks);
    free(code->reads);
    free(code->projections);
    free(code);
}

const char *pb_code_name(const pb_code *code)
{
    return code->family->name;
}

unsigned pb_code_k(const pb_code *code)
{
    return code->k;
}

unsigned pb_code_r(const pb_code *code)
{
    return code->r;
}

unsigned pb_code_alpha(const pb_code *code)
{
    return code->alpha;
}

unsigned pb_code_tolerance(const pb_code *code)
{
    return code->r - code->family->shortfall;
}

const char *pb_code_kernel(const pb_code *code)
{
    return code->kernel->name;
}

int pb_encode(pb_code *code, uint8_t *const shards[], size_t shard_bytes)
{
    return pb_plan_run(code->encoder, shards, shard_bytes);
}
