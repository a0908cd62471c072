/* A segment that is encoded again keeps its stored bytes, and with them its seed. One that is
 * packed again comes through here, and gets a new one. */
#include "fs/format/frame_cipher.h"

#include "fs/base/buf.h"

#include <assert.h>
#include <string.h>

static struct cipher_object object_of(uint64_t id)
{
    return (struct cipher_object){CIPHER_SEGMENT, {id, 0}};
}

void encrypt_frames(const struct master_key *key, uint64_t id, struct packed *packed)
{
    struct framing *framing = &packed->framing;

    assert(!framing->encrypted);
    if (!framing_is_present(framing))
        framing->plain_length = (uint32_t)packed->length;
    if (!framing->has_table)
        framing->frame_bits = FRAME_BITS_ENCRYPTED;

    struct buf *stored = buf_new(framing_encrypted_length(framing->plain_length));
    struct aead *aead = cipher_for_writing(key, object_of(id), framing->seed);
    uint32_t count = framing_count(framing);
    for (uint32_t index = 0; index < count; index++) {
        struct frame_place from =
            framing_find(framing, &packed->table, (uint64_t)index << framing->frame_bits);

        aead_encrypt(aead, index, (struct aead_clear){0}, packed->data->data + from.stored_start,
                     from.stored_len,
                     stored->data + from.stored_start + (size_t)index * CIPHER_TAG_BYTES);
    }
    aead_free(aead);

    for (uint32_t index = 0; framing->has_table && index < count; index++)
        packed->table.stored_ends[index] += (index + 1) * CIPHER_TAG_BYTES;
    framing->encrypted = true;
    packed->length += (uint64_t)count * CIPHER_TAG_BYTES;
    buf_unref(packed->data);
    packed->data = stored;
}

void frame_key_choose(struct frame_key *frame_key, const struct master_key *key, uint64_t id,
                      const struct framing *framing)
{
    assert(framing->encrypted);
    if (frame_key->aead && frame_key->id == id &&
        memcmp(frame_key->seed, framing->seed, sizeof frame_key->seed) == 0)
        return;
    aead_free(frame_key->aead);
    frame_key->aead = cipher_for_reading(key, object_of(id), framing->seed);
    frame_key->id = id;
    memcpy(frame_key->seed, framing->seed, sizeof frame_key->seed);
}

void frame_key_release(struct frame_key *frame_key)
{
    aead_free(frame_key->aead);
    frame_key->aead = NULL;
}

bool decrypt_frame(const struct frame_key *frame_key, const struct frame_place *place,
                   const uint8_t *stored, uint8_t *packed)
{
    assert(place->stored_len >= CIPHER_TAG_BYTES);
    return aead_decrypt(frame_key->aead, place->index, (struct aead_clear){0}, stored,
                        place->stored_len - CIPHER_TAG_BYTES, packed);
}
