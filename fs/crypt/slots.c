/* A slot has a random salt of its own, and is never written again. So the key that Argon2id gives
 * encrypts one message, and its nonce can be 0. docs/format.md gives the bytes. */
#include "fs/crypt/slots.h"

#include "fs/base/rng.h"
#include "fs/base/util.h"
#include "fs/crypt/cost.h"
#include "fs/crypt/private.h"
#include "fs/crypt/secret.h"

#include <errno.h>
#include <string.h>

int key_slot_make(const struct master_key *key, struct passphrase *passphrase, struct key_slot *out)
{
    const uint8_t *wrapping_key;
    uint8_t volume[8];

    out->stretching.cost = cost_of_new_slot();
    rng_bytes(out->stretching.salt, sizeof out->stretching.salt);
    int err = passphrase_stretch(passphrase, &out->stretching, &wrapping_key);
    if (err)
        return err;

    struct aead *aead = aead_new(wrapping_key, AEAD_ENCRYPT);
    bytes_store(volume, key->volume, sizeof volume);
    aead_encrypt(aead, 0, (struct aead_clear){volume, sizeof volume}, key->bytes, sizeof key->bytes,
                 out->wrapped);
    aead_free(aead);
    return 0;
}

/* Fill in the bytes of `key`, whose volume is set. */
static int open_slot(const struct key_slot *slot, struct passphrase *passphrase,
                     struct master_key *key)
{
    const uint8_t *wrapping_key;
    uint8_t volume[8];

    int err = passphrase_stretch(passphrase, &slot->stretching, &wrapping_key);
    if (err)
        return err;

    struct aead *aead = aead_new(wrapping_key, AEAD_DECRYPT);
    bytes_store(volume, key->volume, sizeof volume);
    bool opened = aead_decrypt(aead, 0, (struct aead_clear){volume, sizeof volume}, slot->wrapped,
                               sizeof key->bytes, key->bytes);
    aead_free(aead);
    return opened ? 0 : -EKEYREJECTED;
}

static int open_first_of(const struct key_slots *slots, uint64_t tried,
                         struct passphrase *passphrase, unsigned *index, struct master_key *key)
{
    FOR_EACH_BIT (i, tried) {
        int err = open_slot(&slots->at[i], passphrase, key);

        *index = i;
        if (err != -EKEYREJECTED)
            return err;
    }
    return -EKEYREJECTED;
}

int key_slots_open(const struct key_slots *slots, uint64_t volume, struct passphrase *passphrase,
                   unsigned *index, struct master_key **out)
{
    uint64_t remembered = 0;

    int err = aead_prepare();
    if (err)
        return err;
    FOR_EACH_BIT (i, slots->used)
        if (passphrase_remembers(passphrase, &slots->at[i].stretching))
            remembered |= BIT(i);

    struct master_key *key = secret_new(sizeof *key);
    key->volume = volume;
    err = open_first_of(slots, remembered, passphrase, index, key);
    if (err == -EKEYREJECTED)
        err = open_first_of(slots, slots->used & ~remembered, passphrase, index, key);
    if (err)
        master_key_free(key);
    else
        *out = key;
    return err;
}

bool key_slot_equal(const struct key_slot *a, const struct key_slot *b)
{
    return a->stretching.cost.passes == b->stretching.cost.passes &&
           a->stretching.cost.memory_kib == b->stretching.cost.memory_kib &&
           memcmp(a->stretching.salt, b->stretching.salt, sizeof a->stretching.salt) == 0 &&
           memcmp(a->wrapped, b->wrapped, sizeof a->wrapped) == 0;
}

void key_slot_write(struct writer *out, const struct key_slot *slot)
{
    write_uint(out, slot->stretching.cost.passes, 4);
    write_uint(out, slot->stretching.cost.memory_kib, 4);
    write_bytes(out, slot->stretching.salt, sizeof slot->stretching.salt);
    write_bytes(out, slot->wrapped, sizeof slot->wrapped);
}

void key_slot_read(struct reader *in, struct key_slot *slot)
{
    struct cost *cost = &slot->stretching.cost;

    cost->passes = (uint32_t)read_uint(in, 4);
    cost->memory_kib = (uint32_t)read_uint(in, 4);
    read_into(in, slot->stretching.salt, sizeof slot->stretching.salt);
    read_into(in, slot->wrapped, sizeof slot->wrapped);
    if (cost->passes == 0 || cost->passes > COST_PASSES_MAX ||
        cost->memory_kib < COST_MEMORY_KIB_MIN || cost->memory_kib > COST_MEMORY_KIB_MAX)
        in->bad = true;
}

void key_slots_write(struct writer *out, const struct key_slots *slots)
{
    write_uint(out, slots->used, 1);
    FOR_EACH_BIT (i, slots->used)
        key_slot_write(out, &slots->at[i]);
}

void key_slots_read(struct reader *in, struct key_slots *slots)
{
    _Static_assert(KEY_SLOTS == 8, "every bit of the byte is a slot");

    *slots = (struct key_slots){.used = (unsigned)read_uint(in, 1)};
    FOR_EACH_BIT (i, slots->used)
        key_slot_read(in, &slots->at[i]);
}
