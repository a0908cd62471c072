/* Times the codec beside ISA-L's Reed-Solomon on one thread, then times opening and planning.
 *
 * Times are the thread's CPU time. Contestants take turns on the same buffers, and a ratio is the
 * median over the rounds, so other load on the machine falls on both sides alike. */
#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "codec/code.h"
#include "codec/kernels/kernel.h"
#include "fs/base/util.h"

#define ROUNDS 15
#define TURN_BYTES (48 * MIB) /* Of data, in one contestant's turn. */
#define MAX_N 14
#define PLAN_LIMIT_MS 50

typedef void isal_encoder(int length, int k, int rows, uint8_t *tables, uint8_t **from,
                          uint8_t **to);

struct stripe {
    unsigned k, r, n;
    size_t bytes;
    uint8_t *shards[MAX_N], *spare;
    uint8_t encode_tables[32 * MAX_N * MAX_N], rebuild_tables[MAX_N][32 * MAX_N];
};

/* One of `code` and `isal` is set. */
struct contestant {
    pb_code *code;
    isal_encoder *isal;
};

typedef void task(struct stripe *stripe, const struct contestant *who, unsigned turn);

static double cpu_seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static void check(bool ok, const char *what)
{
    if (!ok)
        die(what);
}

static uint8_t *new_shard(size_t bytes)
{
    uint8_t *shard = aligned_alloc(4096, bytes);
    uint64_t state = (uintptr_t)shard;

    check(shard, "out of memory");
    for (size_t i = 0; i < bytes; i++) {
        state = state * 6364136223846793005U + 1;
        shard[i] = (uint8_t)(state >> 56);
    }
    return shard;
}

/* For each shard, the row that makes it from the k lowest others. */
static void prepare_isal(struct stripe *stripe)
{
    const size_t k = stripe->k;
    uint8_t matrix[MAX_N * MAX_N], helpers[MAX_N * MAX_N], inverse[MAX_N * MAX_N];

    gf_gen_cauchy1_matrix(matrix, (int)stripe->n, (int)k);
    ec_init_tables((int)k, (int)stripe->r, matrix + k * k, stripe->encode_tables);
    for (size_t lost = 0; lost < stripe->n; lost++) {
        uint8_t row[MAX_N] = {0};

        for (size_t i = 0; i < k; i++)
            memcpy(helpers + i * k, matrix + (i + (i >= lost)) * k, k);
        check(!gf_invert_matrix(helpers, inverse, (int)k), "a Cauchy matrix is singular");
        for (size_t i = 0; i < k * k; i++)
            row[i % k] ^= gf_mul(matrix[lost * k + i / k], inverse[i]);
        ec_init_tables((int)k, 1, row, stripe->rebuild_tables[lost]);
    }
}

static void encode(struct stripe *stripe, const struct contestant *who, unsigned turn)
{
    (void)turn;
    if (who->isal)
        who->isal((int)stripe->bytes, (int)stripe->k, (int)stripe->r, stripe->encode_tables,
                  stripe->shards, stripe->shards + stripe->k);
    else
        check(!pb_encode(who->code, stripe->shards, stripe->bytes), "cannot encode");
}

/* Each shard in its turn, into the spare. Fetching the plan is part of the time. */
static void rebuild(struct stripe *stripe, const struct contestant *who, unsigned turn)
{
    const unsigned lost = turn % stripe->n;
    uint8_t *shards[MAX_N];

    for (unsigned j = 0; j < stripe->n; j++)
        shards[j] = j == lost ? stripe->spare : stripe->shards[j];
    if (who->isal) {
        memmove(shards + lost, shards + lost + 1, (stripe->n - lost - 1) * sizeof *shards);
        who->isal((int)stripe->bytes, (int)stripe->k, 1, stripe->rebuild_tables[lost], shards,
                  &stripe->spare);
    } else {
        check(!pb_decode(who->code, shards, BIT(lost), stripe->bytes), "cannot rebuild");
    }
}

static void verify(struct stripe *stripe, const struct contestant *who)
{
    encode(stripe, who, 0);
    for (unsigned lost = 0; lost < stripe->n; lost++) {
        rebuild(stripe, who, lost);
        check(!memcmp(stripe->spare, stripe->shards[lost], stripe->bytes), "a rebuild is wrong");
    }
}

static int compare_doubles(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double median(double *values, size_t count)
{
    qsort(values, count, sizeof *values, compare_doubles);
    return values[count / 2];
}

/* Seconds per call. A first call, not timed, clears away the other contestant's turn. */
static double time_turn(struct stripe *stripe, task *work, const struct contestant *who)
{
    const uint64_t calls = round_up(div_up(TURN_BYTES, stripe->k * stripe->bytes), stripe->n);

    work(stripe, who, stripe->n - 1);
    double start = cpu_seconds();
    for (unsigned turn = 0; turn < calls; turn++)
        work(stripe, who, turn);
    return (cpu_seconds() - start) / (double)calls;
}

static void race(struct stripe *stripe, task *work, size_t bytes, const struct contestant *ours,
                 const struct contestant *theirs)
{
    double our_times[ROUNDS], their_times[ROUNDS], ratios[ROUNDS];

    for (unsigned round = 0; round < ROUNDS; round++) {
        their_times[round] = time_turn(stripe, work, theirs);
        our_times[round] = time_turn(stripe, work, ours);
        ratios[round] = their_times[round] / our_times[round];
    }
    printf("  %6.1f %6.1f %5.2fx", (double)bytes / median(our_times, ROUNDS) / 1e9,
           (double)bytes / median(their_times, ROUNDS) / 1e9, median(ratios, ROUNDS));
}

static void bench_kernel(struct stripe *stripe, const char *name, const struct kernel *kernel,
                         isal_encoder *isal, const char *isal_name)
{
    struct contestant ours = {0}, theirs = {.isal = isal};
    const struct family *family;
    unsigned alpha = 0;

    check(!pb__family_choose(name, stripe->k, stripe->r, &alpha, &family, NULL, 0) &&
              !pb__code_new(family, stripe->k, stripe->r, alpha, kernel, &ours.code),
          "that code does not fit the shape");
    check(stripe->bytes % alpha == 0, "that code's alpha does not divide the shard");
    verify(stripe, &theirs);
    verify(stripe, &ours);
    printf("%2u+%u %5zu KiB  %-8s  %-5s", stripe->k, stripe->r, stripe->bytes / 1024, kernel->name,
           isal_name);
    race(stripe, encode, stripe->k * stripe->bytes, &ours, &theirs);
    race(stripe, rebuild, stripe->bytes, &ours, &theirs);
    printf("\n");
    fflush(stdout);
    pb_code_close(ours.code);
}

/* A shape that the code lacks is left out. Sub-chunks are rounded up as a volume's are. */
static void bench_shape(const char *name, unsigned k, unsigned r, size_t about_bytes)
{
    const struct family *family;
    unsigned alpha = 0;

    if (pb__family_choose(name, k, r, &alpha, &family, NULL, 0))
        return;

    const size_t least = div_up(about_bytes, alpha);
    const size_t bytes = alpha * round_up(least, least >= 128 * KIB ? 4 * KIB : KERNEL_UNIT);
    struct stripe stripe = {.k = k, .r = r, .n = k + r, .bytes = bytes, .spare = new_shard(bytes)};

    for (unsigned j = 0; j < stripe.n; j++)
        stripe.shards[j] = new_shard(bytes);
    prepare_isal(&stripe);
    for (const struct kernel *const *kernel = pb__kernels; *kernel; kernel++) {
        if (!(*kernel)->supported())
            continue;
        bench_kernel(&stripe, name, *kernel, ec_encode_data, "best");
#if HAVE_X86_KERNELS
        /* A CPU that gets one of these has no AVX-512 for ISA-L to use either. */
        if (*kernel == &pb__kernel_avx2 || *kernel == &pb__kernel_gfni256)
            bench_kernel(&stripe, name, *kernel, ec_encode_data_avx2, "avx2");
#endif
    }
    for (unsigned j = 0; j < stripe.n; j++)
        free(stripe.shards[j]);
    free(stripe.spare);
}

/* Milliseconds to open the code and plan its slowest single repair. */
static double time_planning(const char *name, unsigned k, unsigned r, unsigned alpha)
{
    double start = cpu_seconds(), slowest = 0;
    pb_code *code;

    check(!pb_code_open(name, k, r, alpha, &code, NULL, 0), "cannot open a code");
    double opening = cpu_seconds() - start;
    for (unsigned lost = 0; lost < k + r; lost++) {
        pb_plan *plan;

        start = cpu_seconds();
        check(!pb_plan_repair(code, BIT(lost), UINT64_MAX, &plan), "cannot plan a repair");
        double planning = cpu_seconds() - start;
        slowest = planning > slowest ? planning : slowest;
        pb_plan_free(plan);
    }
    pb_code_close(code);
    return (opening + slowest) * 1e3;
}

static void bench_planning(void)
{
    static const unsigned shapes[][2] = {{2, 2}, {3, 2},  {4, 2},  {6, 2},  {6, 3},  {8, 3},
                                         {8, 4}, {10, 3}, {10, 4}, {12, 4}, {16, 4}, {17, 3}};

    printf("Opening a code and planning a repair: the slowest from 2+2 to 17+3, alpha <= 64\n");
    for (unsigned i = 0; pb_name_at(i); i++) {
        double slowest = 0;
        char where[32] = "";

        for (size_t s = 0; s < COUNT_OF(shapes); s++) {
            const unsigned k = shapes[s][0], r = shapes[s][1];
            for (unsigned alpha = 1; alpha <= 64; alpha++) {
                double ms = pb_code_fits(pb_name_at(i), k, r, alpha)
                                ? time_planning(pb_name_at(i), k, r, alpha)
                                : 0;
                if (ms > slowest) {
                    slowest = ms;
                    snprintf(where, sizeof where, "%u+%u, alpha %u", k, r, alpha);
                }
            }
        }
        printf("%-10s %6.2f ms  at %s%s\n", pb_name_at(i), slowest, where,
               slowest < PLAN_LIMIT_MS ? "" : "  (over the limit)");
    }
}

static void bench_code(const char *name)
{
    static const unsigned shapes[][2] = {{4, 2}, {6, 3}, {10, 4}};
    static const size_t sizes[] = {64 * KIB, 4 * MIB};

    printf("%s beside ISA-L's Reed-Solomon, in GB/s of data encoded and of shard rebuilt\n", name);
    printf("%-14s  %-8s  %-5s  %6s %6s %6s  %6s %6s %6s\n", "shape, shard", "kernel", "ISA-L",
           "encode", "ISA-L", "ratio", "repair", "ISA-L", "ratio");
    for (size_t s = 0; s < COUNT_OF(shapes); s++)
        for (size_t i = 0; i < COUNT_OF(sizes); i++)
            bench_shape(name, shapes[s][0], shapes[s][1], sizes[i]);
    printf("\n");
}

static bool is_a_code(const char *name)
{
    for (unsigned i = 0; pb_name_at(i); i++)
        if (strcmp(name, pb_name_at(i)) == 0)
            return true;
    return false;
}

int main(int argc, char **argv)
{
    if (argc > 1 && !is_a_code(argv[1])) {
        fprintf(stderr, "no code is called '%s': 'piggyfs codes' lists them\n", argv[1]);
        return 2;
    }
    if (argc > 1) {
        bench_code(argv[1]);
    } else {
        bench_code("pb-all");
        bench_code("pb-radix");
    }
    bench_planning();
    return 0;
}
