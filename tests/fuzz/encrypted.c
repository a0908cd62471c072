/* What is read of an encrypted volume before any tag has been checked. Only the sample that was
 * encrypted here can pass its tag, so whatever is accepted must be that. */
#include "tests/fuzz/fuzz.h"

#include "fs/crypt/private.h"
#include "fs/format/file_head.h"
#include "fs/format/record.h"

#include <stdlib.h>
#include <string.h>

#define VOLUME 5
#define CHANGES "changes"

/* The seeds are written by another run than the one that reads them, so it is not random. */
static const struct master_key key = {VOLUME, "the key of the fuzzer"};

/* A copy with no padding, so that a read past its end is caught, and with its CRC mended. */
static uint8_t *with_sound_crc(const uint8_t *data, size_t len, size_t size)
{
    uint8_t *copy = mem_zalloc(size + (size == 0), 1);

    memcpy(copy, data, min_u64(len, size));
    if (size >= FRAME_HEAD_BYTES && bytes_load(copy + 24, 8) <= size - FRAME_HEAD_BYTES)
        bytes_store(copy + 8, crc32c(0, copy + 12, 20 + bytes_load(copy + 24, 8)), 4);
    return copy;
}

static void try_head(const uint8_t *data, size_t len)
{
    uint8_t *bytes = with_sound_crc(data, len, META_HEAD_BYTES);
    struct file_head head;

    if (file_head_decode(bytes, &head) == 0) {
        REQUIRE(head.root.key_slots.used != 0);
        FOR_EACH_BIT (i, head.root.key_slots.used)
            REQUIRE(head.root.key_slots.at[i].stretching.cost.memory_kib <= COST_MEMORY_KIB_MAX);
    }
    file_head_free(&head);
    free(bytes);
}

static void run_encrypted(const uint8_t *data, size_t len)
{
    uint8_t *frame = with_sound_crc(data, len, len), *plain;
    struct record record;
    struct root root;

    REQUIRE(aead_prepare() == 0);
    if (record_decode_with(&key, frame, len, &record, &plain) == 0)
        REQUIRE(record.volume == VOLUME && record.file == 3 && record.offset == 0 &&
                memcmp(record.changes, CHANGES, sizeof CHANGES) == 0);
    free(plain);
    if (root_decode_with(&key, frame, len, &root) == 0)
        REQUIRE(root.volume == VOLUME && root.generation == 9 && root.key_slots.used == 2 &&
                root.key_slots.at[1].stretching.cost.passes == 3);
    root_free(&root);
    free(frame);
    try_head(data, len);
}

static void seed_frame(struct slice frame)
{
    fuzz_seed(slice_data(frame), frame_unpadded_len(frame));
    buf_unref(frame.buf);
}

static void seed_encrypted(void)
{
    struct root root = {FORMAT_2, VOLUME, 9, {"rs", 1, 1, 1}, 4 * MIB, .key = &key};
    struct writer body = {0};

    REQUIRE(aead_prepare() == 0);
    root.key_slots = (struct key_slots){2, {[1] = {.stretching.cost = {3, 1024}}}};
    root.members[0] = (struct root_member){1, 0, 0, mem_printf("/d"), mem_printf("/")};
    root_add_epoch(&root, (struct epoch){1, 2, 3});
    seed_frame(root_encode(&root));
    seed_frame(file_head_encode(&root));
    root_free(&root);

    record_begin(&body, 2, 3, (const uint8_t *)CHANGES, sizeof CHANGES);
    seed_frame(record_wrap_with(&key, &body, FORMAT_2, VOLUME, 3, 0));
    free(body.data);
}

const struct target encrypted_targets[] = {
    {"encrypted", run_encrypted, seed_encrypted},
    {0},
};
