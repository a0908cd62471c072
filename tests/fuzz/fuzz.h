/* The fuzz targets share one program, and PIGGYFS_FUZZ_TARGET picks one. */
#ifndef TESTS_FUZZ_FUZZ_H
#define TESTS_FUZZ_FUZZ_H

#include "fs/base/buf.h"
#include "fs/base/bytes.h"
#include "fs/base/util.h"

struct target {
    const char *name;
    void (*run)(const uint8_t *data, size_t len);
    void (*make_seeds)(void); /* Calls fuzz_seed, with what the product's own encoders write. */
};

/* Each ends with a target that has no name. */
extern const struct target store_targets[], journal_targets[], meta_targets[], control_targets[],
    stream_targets[], encrypted_targets[], s3_targets[];

void fuzz_seed(const void *data, size_t len);
void fuzz_seed_written(struct writer *out); /* Leaves it empty. */

#define REQUIRE(condition) ((condition) ? (void)0 : die("this does not hold: " #condition))

#endif
