/* Keys, slots, and the roots and records that are encrypted with them. */
#include "fs/crypt/key_change.h"
#include "fs/format/frame_cipher.h"
#include "fs/format/record.h"
#include "fs/members/keys.h"
#include "fs/store/keys.h"
#include "tests/unit/key_fixture.h"

#include <unistd.h>

#define VOLUME 77

static const struct aead_clear nothing_clear;

static struct master_key *new_key(void)
{
    struct master_key *key = NULL;

    assert_ok(master_key_generate(VOLUME, &key));
    return key;
}

static struct key_slot slot_for(const struct master_key *key, const char *text)
{
    struct passphrase *passphrase = passphrase_new(text, strlen(text));
    struct key_slot slot;

    assert_ok(key_slot_make(key, passphrase, &slot));
    passphrase_free(passphrase);
    return slot;
}

/* The index of the slot that it opens, or the error. */
static int slot_opened_by(const struct key_slots *slots, uint64_t volume, const char *text)
{
    struct passphrase *passphrase = passphrase_new(text, strlen(text));
    struct master_key *key = NULL;
    unsigned index = 0;

    int err = key_slots_open(slots, volume, passphrase, &index, &key);
    master_key_free(key);
    passphrase_free(passphrase);
    return err ? err : (int)index;
}

static void test_only_the_same_object_decrypts(void **state)
{
    static const struct cipher_object object = {CIPHER_RECORD, {5, 6}};
    static const struct cipher_object others[] = {
        {CIPHER_ROOT, {5, 6}}, {CIPHER_RECORD, {4, 6}}, {CIPHER_RECORD, {5, 7}}};
    static const uint8_t plain[32] = "what is to be hidden", zeros[sizeof plain];
    struct master_key *key = new_key(), *other_key = new_key();
    uint8_t stored[sizeof plain + CIPHER_TRAILER_BYTES], again[sizeof stored], out[sizeof plain];

    (void)state;
    cipher_encrypt(key, object, nothing_clear, plain, sizeof plain, stored);
    cipher_encrypt(key, object, nothing_clear, plain, sizeof plain, again);
    assert_memory_not_equal(stored, again, sizeof plain);
    assert_true(cipher_decrypt(key, object, nothing_clear, stored, sizeof plain, out));
    assert_memory_equal(out, plain, sizeof plain);

    for (size_t bit = 0; bit < 8 * sizeof stored; bit++) {
        stored[bit / 8] ^= BIT(bit % 8);
        assert_false(cipher_decrypt(key, object, nothing_clear, stored, sizeof plain, out));
        assert_memory_equal(out, zeros, sizeof zeros);
        stored[bit / 8] ^= BIT(bit % 8);
    }
    for (size_t i = 0; i < COUNT_OF(others); i++)
        assert_false(cipher_decrypt(key, others[i], nothing_clear, stored, sizeof plain, out));
    assert_false(cipher_decrypt(other_key, object, nothing_clear, stored, sizeof plain, out));
    assert_false(
        cipher_decrypt(key, object, (struct aead_clear){plain, 1}, stored, sizeof plain, out));
    master_key_free(key);
    master_key_free(other_key);
}

/* Ids repeat after a crash, so the same bytes under the same id must never look the same. */
static void test_no_two_frames_share_a_key_stream(void **state)
{
    const size_t frame = BIT(FRAME_BITS_ENCRYPTED), step = frame + CIPHER_TAG_BYTES;
    struct master_key *key = new_key();
    struct buf *plain = buf_new(2 * frame);
    static struct packed first, second;
    struct frame_key frame_key = {0};

    (void)state;
    memset(plain->data, 0, 2 * frame);
    pack_frames(plain, 2 * frame, 0, &first);
    pack_frames(plain, 2 * frame, 0, &second);
    encrypt_frames(key, 9, &first);
    encrypt_frames(key, 9, &second);
    assert_int_equal(first.length, 2 * step);
    assert_memory_not_equal(first.data->data, first.data->data + step, 32);
    assert_memory_not_equal(first.data->data, second.data->data, 32);

    struct frame_place place = framing_find(&first.framing, NULL, frame);
    frame_key_choose(&frame_key, key, 9, &first.framing);
    assert_false(decrypt_frame(&frame_key, &place, first.data->data, plain->data));
    assert_true(decrypt_frame(&frame_key, &place, first.data->data + step, plain->data));
    frame_key_choose(&frame_key, key, 10, &first.framing);
    assert_false(decrypt_frame(&frame_key, &place, first.data->data + step, plain->data));

    frame_key_release(&frame_key);
    packed_release(&first);
    packed_release(&second);
    buf_unref(plain);
    master_key_free(key);
}

static void test_what_fits_a_segment_fits_once_encrypted(void **state)
{
    (void)state;
    for (uint64_t room = 17; room < 70000; room++) {
        uint64_t fits = framing_encrypted_capacity(room);

        assert_true(framing_encrypted_length(fits) <= room);
        assert_true(framing_encrypted_length(fits + CIPHER_TAG_BYTES) > room);
    }
}

static void test_a_slot_opens_for_its_passphrase_and_volume(void **state)
{
    struct master_key *key = new_key();
    struct key_slots slots = {.used = BIT(1) | BIT(6)};

    (void)state;
    slots.at[1] = slot_for(key, "one");
    slots.at[6] = slot_for(key, "six");
    assert_int_equal(slot_opened_by(&slots, VOLUME, "one"), 1);
    assert_int_equal(slot_opened_by(&slots, VOLUME, "six"), 6);
    assert_int_equal(slot_opened_by(&slots, VOLUME, "si"), -EKEYREJECTED);
    assert_int_equal(slot_opened_by(&slots, VOLUME + 1, "six"), -EKEYREJECTED);
    master_key_free(key);
}

static void test_a_stored_cost_is_bounded(void **state)
{
    static const struct {
        struct cost cost;
        bool bad;
    } rows[] = {
        {{3, 256 * 1024}, false},
        {{COST_PASSES_MAX, COST_MEMORY_KIB_MAX}, false},
        {{0, 1024}, true},
        {{COST_PASSES_MAX + 1, 1024}, true},
        {{3, COST_MEMORY_KIB_MIN - 1}, true},
        {{3, COST_MEMORY_KIB_MAX + 1}, true},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct key_slot slot = {.stretching.cost = rows[i].cost};
        struct writer out = {0};

        key_slot_write(&out, &slot);
        struct reader in = {out.data, out.len, false};
        key_slot_read(&in, &slot);
        assert_int_equal(in.bad, rows[i].bad);
        free(out.data);
    }
}

static void test_a_change_needs_the_key_and_serves_once(void **state)
{
    struct master_key *key = new_key(), *other_key = new_key();
    struct key_slots slots = {.used = 1, .at = {slot_for(key, "first")}};
    struct key_change change = {KEY_REPLACE, 0, slot_for(key, "second"), {0}};

    (void)state;
    key_change_prove(&change, other_key, &slots);
    assert_int_equal(key_change_apply(&change, key, &slots), -EKEYREJECTED);
    key_change_prove(&change, key, &slots);
    change.slot.wrapped[0] ^= 1;
    assert_int_equal(key_change_apply(&change, key, &slots), -EKEYREJECTED);
    change.slot.wrapped[0] ^= 1;
    assert_int_equal(slot_opened_by(&slots, VOLUME, "first"), 0);

    assert_ok(key_change_apply(&change, key, &slots));
    assert_int_equal(slot_opened_by(&slots, VOLUME, "second"), 0);
    assert_int_equal(key_change_apply(&change, key, &slots), -EKEYREJECTED);

    change = (struct key_change){.action = KEY_REMOVE};
    key_change_prove(&change, key, &slots);
    assert_int_equal(key_change_apply(&change, key, &slots), -EINVAL);
    assert_int_equal(slots.used, 1);
    master_key_free(key);
    master_key_free(other_key);
}

static void flip_and_mend_crc(struct slice frame, size_t at)
{
    uint8_t *data = slice_data(frame);

    data[at] ^= 1;
    bytes_store(data + 8, crc32c(0, data + 12, frame_unpadded_len(frame) - 12), 4);
}

/* The length is left alone, since the CRC could not be mended for another. */
static bool is_length(size_t at)
{
    return at >= 24 && at < FRAME_HEAD_BYTES;
}

static void test_every_byte_of_a_record_is_under_its_tag(void **state)
{
    struct master_key *key = new_key();
    struct writer body = {0};
    struct record record;
    uint8_t *plain;

    (void)state;
    record_begin(&body, 1001, 12, (const uint8_t *)"changes", 7);
    struct slice frame = record_wrap_with(key, &body, FORMAT_2, VOLUME, 3, BLOCK_BYTES);
    assert_null(memmem(slice_data(frame), frame.len, "changes", 7));
    for (size_t at = 12; at < frame_unpadded_len(frame); at++) {
        if (is_length(at))
            continue;
        flip_and_mend_crc(frame, at);
        assert_int_equal(record_decode_with(key, slice_data(frame), frame.len, &record, &plain),
                         -EBADMSG);
        flip_and_mend_crc(frame, at);
    }
    assert_ok(record_decode_with(key, slice_data(frame), frame.len, &record, &plain));
    assert_memory_equal(record.changes, "changes", 7);
    free(plain);
    buf_unref(frame.buf);

    frame = record_wrap(&body, FORMAT_2, VOLUME, 3, BLOCK_BYTES);
    assert_int_equal(record_decode_with(key, slice_data(frame), frame.len, &record, &plain),
                     -EBADMSG);
    buf_unref(frame.buf);
    free(body.data);
    master_key_free(key);
}

static void test_every_byte_of_a_root_is_under_its_tag(void **state)
{
    struct root root;

    (void)state;
    make_encrypted_volume(3, 2, 1);
    struct store *store = open_volume();
    struct slice frame = members_encode_root(store->members);
    for (size_t at = 12; at < frame_unpadded_len(frame); at++) {
        if (is_length(at))
            continue;
        flip_and_mend_crc(frame, at);
        assert_true(root_decode_with(store->key, slice_data(frame), frame.len, &root) < 0);
        flip_and_mend_crc(frame, at);
    }
    assert_int_equal(root_decode(slice_data(frame), frame.len, &root), -ENOKEY);
    assert_ok(root_decode_with(store->key, slice_data(frame), frame.len, &root));
    root_free(&root);
    buf_unref(frame.buf);
    assert_ok(store_close(store));
}

static void test_a_plain_root_cannot_be_slipped_in(void **state)
{
    (void)state;
    make_encrypted_volume(3, 2, 1);
    struct store *store = open_volume();
    put_bytes(store, 2, 0, 1000, 1);
    struct root forged = store->members->root;
    forged.key = NULL;
    forged.key_slots.used = 0;
    forged.generation += 1000;
    struct slice frame = root_encode(&forged);
    assert_ok(store_close(store));
    overwrite_file("n0/root", 0, slice_data(frame), frame.len);

    delete_volume_file();
    offer_passphrase(NULL);
    assert_int_equal(store_recover("v", node_names, 3, false, &writing), -ENOKEY);
    offer_passphrase("right");
    assert_int_equal(store_recover("v", node_names, 1, true, &writing), -EKEYREJECTED);
    type_passphrase("right");
    assert_int_equal(store_recover("v", node_names, 1, true, &writing), -EKEYREJECTED);
    assert_ok(store_recover("v", node_names, 3, false, &writing));
    store = open_volume();
    assert_non_null(members_key(store->members));
    assert_ok(check_bytes(store, 2, 0, 1000, 1));
    assert_ok(store_close(store));
    buf_unref(frame.buf);
}

static void change_passphrase(const char *text)
{
    struct store *store = open_volume();
    struct volume_slots now = members_key_slots(store->members);
    struct key_change change = {KEY_REPLACE, 0, slot_for(store->key, text), {0}};

    key_change_prove(&change, store->key, &now.key_slots);
    assert_ok(store_change_keys(store, &change));
    assert_ok(store_close(store));
}

static void test_the_newest_root_decides(void **state)
{
    struct store *store;

    (void)state;
    make_encrypted_volume(3, 2, 1);
    copy_file("v", "old file");
    copy_file("n0/root", "old root");
    change_passphrase("new");

    /* Each of these has the old slot, and the file no longer has the list of nodes beside it. */
    copy_file("old file", "v");
    copy_file("old root", "n0/root");
    assert_ok(unlink("v.lock"));
    offer_passphrase("right");
    assert_int_equal(store_open("v", &writing, &store), -EKEYREJECTED);
    assert_int_equal(store_recover("w", node_names, 3, false, &writing), -EKEYREJECTED);
    assert_int_equal(count_files("w*"), 0);

    offer_passphrase("new");
    assert_ok(store_close(open_volume()));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_only_the_same_object_decrypts),
        cmocka_unit_test(test_no_two_frames_share_a_key_stream),
        cmocka_unit_test(test_what_fits_a_segment_fits_once_encrypted),
        cmocka_unit_test(test_a_slot_opens_for_its_passphrase_and_volume),
        cmocka_unit_test(test_a_stored_cost_is_bounded),
        cmocka_unit_test(test_a_change_needs_the_key_and_serves_once),
        cmocka_unit_test(test_every_byte_of_a_record_is_under_its_tag),
        STORE_TEST(test_every_byte_of_a_root_is_under_its_tag),
        STORE_TEST(test_a_plain_root_cannot_be_slipped_in),
        STORE_TEST(test_the_newest_root_decides),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
