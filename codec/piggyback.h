/* libpiggyback: erasure codes that repair a lost shard with few reads.
 *
 * A codeword is n = k + r shards of equal length; the first k hold the data as it is. Each shard is
 * alpha equal, contiguous sub-chunks. Byte i of one sub-chunk depends only on byte i of others, so
 * a range of byte columns can be decoded alone: pass shards whose sub-chunks are just that range.
 *
 * Functions return 0 or a negative errno, and print nothing. A code and its plans may be used from
 * many threads at once. In a set of shards, bit j stands for shard j. */
#ifndef PIGGYBACK_H
#define PIGGYBACK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define PB_MAX_SHARDS 64
#define PB_MAX_ALPHA 256

typedef struct pb_code pb_code;
typedef struct pb_plan pb_plan;

struct pb_range {
    unsigned shard;
    size_t offset, length;
};

/* Open the code `name`, in any case. Alpha 0 picks the code's usual one. On -EINVAL, `why` (which
 * may be NULL) gets the rule that was broken and the nearest choice that works. */
int pb_code_open(const char *name, unsigned k, unsigned r, unsigned alpha, pb_code **out, char *why,
                 size_t why_size);
void pb_code_close(pb_code *code);

/* The names of all codes, from index 0 on, then NULL. */
const char *pb_name_at(unsigned index);

/* Whether the code exists with this shape and exactly this alpha. */
bool pb_code_fits(const char *name, unsigned k, unsigned r, unsigned alpha);

/* The name of the code to use for a shape when none is asked for. */
const char *pb_default_name(unsigned k, unsigned r);

const char *pb_code_name(const pb_code *code);
unsigned pb_code_k(const pb_code *code);
unsigned pb_code_r(const pb_code *code);
unsigned pb_code_alpha(const pb_code *code);

/* How many shards, whichever they are, can be lost: r for an MDS code. */
unsigned pb_code_tolerance(const pb_code *code);

/* The name of the vector routines chosen for this CPU. */
const char *pb_code_kernel(const pb_code *code);

/* Fill shards k..n-1 from shards 0..k-1. shard_bytes is a multiple of alpha. */
int pb_encode(pb_code *code, uint8_t *const shards[], size_t shard_bytes);

/* Fill the shards in `lost` from the others: a plan made, run and freed in one call. */
int pb_decode(pb_code *code, uint8_t *const shards[], uint64_t lost, size_t shard_bytes);

/* Plan to rebuild the shards in `wanted` from those in `available`. One wanted shard uses the
 * code's own read set if its helpers are available; anything else is a full decode. -ENODATA if the
 * available shards do not determine the wanted ones. A wanted shard never counts as available.
 * Recent plans are cached, so asking again is cheap. Free plans before closing their code. */
int pb_plan_repair(pb_code *code, uint64_t wanted, uint64_t available, pb_plan **out);

/* The same, but with two or more shards wanted or away, it first searches for a plan that reads
 * less than a full decode, which takes milliseconds. Such a plan has more helpers and more ranges.
 * It never reads more sub-chunks than pb_plan_repair's. */
int pb_plan_search(pb_code *code, uint64_t wanted, uint64_t available, pb_plan **out);

/* As pb_plan_repair for a single sub-chunk, reading only what that sub-chunk depends on. */
int pb_plan_sub_chunk(pb_code *code, unsigned shard, unsigned sub_chunk, uint64_t available,
                      pb_plan **out);
void pb_plan_free(pb_plan *plan);

/* The byte ranges that the plan reads, in order of shard and offset, adjacent ones merged. Stores
 * up to `capacity` of them and returns how many there are. */
size_t pb_plan_ranges(const pb_plan *plan, size_t shard_bytes, struct pb_range *ranges,
                      size_t capacity);

/* The shards that the plan reads from, and how many sub-chunks it reads in all. */
uint64_t pb_plan_helpers(const pb_plan *plan);
unsigned pb_plan_reads(const pb_plan *plan);

/* How many sub-chunks the helpers must send. Fewer than they read only for pm-msr. */
unsigned pb_plan_transfer(const pb_plan *plan);

/* Read the plan's ranges from `shards` and write what was wanted, touching nothing else. A shard
 * that is neither read nor wanted may be NULL. */
int pb_plan_run(const pb_plan *plan, uint8_t *const shards[], size_t shard_bytes);

#ifdef __cplusplus
}
#endif

#endif
