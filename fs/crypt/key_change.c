/* The proof is the tag of an empty message, over the change and the slots before it. So it serves
 * once, and of two commands that race, the second changes nothing. */
#include "fs/crypt/key_change.h"

#include "fs/base/log.h"
#include "fs/base/util.h"

#include <errno.h>
#include <stdlib.h>

static const struct cipher_object proof_object = {.kind = CIPHER_KEY_CHANGE};

int key_change_check(const struct key_change *change, const struct key_slots *slots)
{
    bool in_use = change->index < KEY_SLOTS && (slots->used & BIT(change->index));

    if (change->action == KEY_ADD && (in_use || change->index >= KEY_SLOTS))
        return log_fail(-EINVAL, "all %d key slots are in use: remove one first", KEY_SLOTS);
    if (change->action != KEY_ADD && !in_use)
        return log_fail(-EINVAL, "key slot %u is empty: piggyfs status lists those in use",
                        change->index);
    if (change->action == KEY_REMOVE && slots->used == BIT(change->index))
        return log_fail(-EINVAL,
                        "key slot %u is the last one, and nothing could be read without it: "
                        "add another first",
                        change->index);
    return 0;
}

static void write_request(struct writer *out, const struct key_change *change)
{
    write_uint(out, change->action, 1);
    write_uint(out, change->index, 1);
    if (change->action != KEY_REMOVE)
        key_slot_write(out, &change->slot);
}

/* The caller frees its data. */
static struct writer what_is_proved(const struct key_change *change, const struct key_slots *slots)
{
    struct writer out = {0};

    write_request(&out, change);
    key_slots_write(&out, slots);
    return out;
}

void key_change_prove(struct key_change *change, const struct master_key *key,
                      const struct key_slots *slots)
{
    struct writer proved = what_is_proved(change, slots);

    cipher_encrypt(key, proof_object, (struct aead_clear){proved.data, proved.len}, change->proof,
                   0, change->proof);
    free(proved.data);
}

int key_change_apply(const struct key_change *change, const struct master_key *key,
                     struct key_slots *slots)
{
    struct writer proved = what_is_proved(change, slots);
    uint8_t nothing[1];

    bool sound = cipher_decrypt(key, proof_object, (struct aead_clear){proved.data, proved.len},
                                change->proof, 0, nothing);
    free(proved.data);
    if (!sound)
        return log_fail(-EKEYREJECTED, "the key slots are not those that the passphrase opened: "
                                       "run the command again");
    int err = key_change_check(change, slots);
    if (err)
        return err;

    if (change->action == KEY_REMOVE) {
        slots->used &= ~(unsigned)BIT(change->index);
        slots->at[change->index] = (struct key_slot){0};
    } else {
        slots->used |= (unsigned)BIT(change->index);
        slots->at[change->index] = change->slot;
    }
    return 0;
}

void key_change_write(struct writer *out, const struct key_change *change)
{
    write_request(out, change);
    write_bytes(out, change->proof, sizeof change->proof);
}

void key_change_read(struct reader *in, struct key_change *change)
{
    uint64_t action = read_uint(in, 1), index = read_uint(in, 1);

    *change = (struct key_change){0};
    if (action > KEY_REMOVE || index >= KEY_SLOTS) {
        in->bad = true;
        return;
    }
    change->action = (enum key_action)action;
    change->index = (unsigned)index;
    if (change->action != KEY_REMOVE)
        key_slot_read(in, &change->slot);
    read_into(in, change->proof, sizeof change->proof);
}
