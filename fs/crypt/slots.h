/* The key slots. Each holds the master key, encrypted under one passphrase. They are no secret. */
#ifndef FS_CRYPT_SLOTS_H
#define FS_CRYPT_SLOTS_H

#include "fs/base/bytes.h"
#include "fs/crypt/cipher.h"
#include "fs/crypt/passphrase.h"

#define KEY_SLOTS 8

struct key_slot {
    struct stretching stretching;
    uint8_t wrapped[AEAD_KEY_BYTES + AEAD_TAG_BYTES];
};

struct key_slots {
    unsigned used; /* A bit for each. It is 0 for a volume without encryption, and only then. */
    struct key_slot at[KEY_SLOTS];
};

/* All that it takes, beside a passphrase, to get a volume's key. */
struct volume_slots {
    uint64_t volume;
    struct key_slots key_slots;
};

/* These two take as long as Argon2id does. They log any failure but -EKEYREJECTED, which means that
 * the passphrase opens none of the slots. */
int key_slot_make(const struct master_key *key, struct passphrase *passphrase,
                  struct key_slot *out);
int key_slots_open(const struct key_slots *slots, uint64_t volume, struct passphrase *passphrase,
                   unsigned *index, struct master_key **out);

bool key_slot_equal(const struct key_slot *a, const struct key_slot *b);

/* A cost that is out of bounds is bad. */
void key_slot_write(struct writer *out, const struct key_slot *slot);
void key_slot_read(struct reader *in, struct key_slot *slot);
void key_slots_write(struct writer *out, const struct key_slots *slots);
void key_slots_read(struct reader *in, struct key_slots *slots);

#endif
