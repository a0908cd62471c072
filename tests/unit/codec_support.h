/* What the codec's tests share: a codeword of random bytes, and ways to damage and mend it. */
#ifndef TESTS_UNIT_CODEC_SUPPORT_H
#define TESTS_UNIT_CODEC_SUPPORT_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "codec/code.h"
#include "fs/base/util.h"

struct choice {
    const char *name;
    unsigned k, r, alpha;
};

struct word {
    pb_code *code;
    char label[64];
    unsigned n;
    size_t bytes;
    uint8_t *good[PB_MAX_SHARDS]; /* As encoded. */
    uint8_t *work[PB_MAX_SHARDS]; /* For plans to run on. Each starts at an odd address. */
};

/* The same sequence on every run, unless PIGGYFS_SEED is set. A failure's message names the seed.
 */
uint64_t test_random(void);
uint64_t test_random_set(unsigned n, unsigned members);
void test_random_bytes(uint8_t *bytes, size_t count);

/* By shifts and additions, sharing nothing with the library or ISA-L. */
uint8_t reference_multiply(uint8_t a, uint8_t b);

/* With no kernel given, the one that the library picks. */
pb_code *open_choice(struct choice choice, const struct kernel *kernel);

/* Encode random data with the code, which the word then owns. */
void word_open(struct word *word, pb_code *code, size_t sub_chunk_bytes);
void word_close(struct word *word);

/* Fails unless the encoded bytes pass every one of the code's checks, in plain arithmetic. */
void word_expect_codeword(const struct word *word);

/* Run a plan with all that lies outside its ranges poisoned, and shards that it does not name NULL.
 * Fails unless it reads only `available`, restores bytes `first` up to `end` of each wanted shard,
 * and changes nothing else. Frees the plan, and returns how many sub-chunks its ranges hold. */
unsigned word_expect_plan(struct word *word, pb_plan *plan, uint64_t wanted, uint64_t available,
                          size_t first, size_t end);
unsigned word_expect_repair(struct word *word, uint64_t wanted, uint64_t available);
unsigned word_expect_sub_chunk(struct word *word, unsigned shard, unsigned t, uint64_t available);

/* Every loss up to the code's tolerance, or `limit` random ones if there are more than that. */
void word_expect_tolerance(struct word *word, unsigned limit);

#endif
