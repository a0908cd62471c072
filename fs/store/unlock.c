/* unlock.h has the invariants. */
#include "fs/store/unlock.h"

#include "fs/base/log.h"
#include "fs/crypt/cipher.h"
#include "fs/crypt/slots.h"
#include "fs/crypt/supply.h"
#include "fs/format/file_head.h"
#include "fs/members/keys.h"
#include "fs/members/left_out.h"
#include "fs/store/private.h"
#include "fs/store/sidecar.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

_Static_assert(META_TRAILER_BYTES == CIPHER_TRAILER_BYTES, "a page has room for its trailer");

static struct cipher_object object_of(enum meta_unit unit, uint64_t index)
{
    static const enum cipher_kind kinds[] = {
        [META_PAGE] = CIPHER_PAGE,
        [META_LOG_FRAME] = CIPHER_LOG_FRAME,
        [META_TEMPORARY_PAGE] = CIPHER_TEMPORARY_PAGE,
    };

    return (struct cipher_object){kinds[unit], {index, 0}};
}

static void encrypt_unit(const void *key, enum meta_unit unit, uint64_t index, const uint8_t *plain,
                         size_t len, uint8_t *stored)
{
    cipher_encrypt(key, object_of(unit, index), (struct aead_clear){0}, plain, len, stored);
}

static bool decrypt_unit(const void *key, enum meta_unit unit, uint64_t index,
                         const uint8_t *stored, size_t len, uint8_t *plain)
{
    return cipher_decrypt(key, object_of(unit, index), (struct aead_clear){0}, stored, len, plain);
}

static void take_key(struct store *store, struct master_key *key)
{
    store->key = key;
    store->file_cipher = (struct meta_cipher){encrypt_unit, decrypt_unit, key};
    members_set_key(store->members, key);
}

const struct meta_cipher *unlock_file_cipher(const struct store *store)
{
    return store->key ? &store->file_cipher : NULL;
}

int store_refuse_key(const char *path)
{
    return log_fail(-EKEYREJECTED,
                    "a key was given, but %s is not encrypted. If it should be, these are not its "
                    "own files; otherwise leave the key out",
                    path);
}

int store_refuse_passphrase(const char *path)
{
    return log_fail(-EKEYREJECTED, "wrong passphrase: it opens no key slot of %s", path);
}

static int log_if_rejected(const struct store *store, int err)
{
    return err == -EKEYREJECTED ? store_refuse_passphrase(store->path) : err;
}

/* -EKEYREJECTED has no message. */
static int open_slots(const struct store *store, const struct volume_slots *clear,
                      struct master_key **key)
{
    struct passphrase *passphrase;
    unsigned index;

    int err = supply_get(store->path, &passphrase);
    return err ? err : key_slots_open(&clear->key_slots, clear->volume, passphrase, &index, key);
}

/* Trying one set of slots after another, until the store has its key. */
struct search {
    struct store *store;
    uint64_t volume; /* Roots of any other are passed over, unless this is 0. */
    bool saw_slots, saw_plain_root, lacked_memory;
    int err; /* -EKEYREJECTED for as long as it goes on. */
};

static void try_slots(struct search *search, const struct volume_slots *clear)
{
    struct master_key *key;

    search->saw_slots = true;
    search->err = open_slots(search->store, clear, &key);

    /* Nothing vouches for a slot's cost yet, and another node may have the true one. */
    if (search->err == -ENOMEM) {
        search->lacked_memory = true;
        search->err = -EKEYREJECTED;
    }
    if (!search->err)
        take_key(search->store, key);
}

/* For one that has seen slots. The passphrase is not called wrong unless all could be tried. */
static int result_of(const struct search *search)
{
    if (search->err == -EKEYREJECTED && search->lacked_memory)
        return -ENOMEM;
    return log_if_rejected(search->store, search->err);
}

static void try_node(struct search *search, const char *location)
{
    struct volume_slots clear;

    if (search->err != -EKEYREJECTED ||
        left_out_load_slots(search->store->members, location, &clear) != 0)
        return;
    if (search->volume != 0 && clear.volume != search->volume)
        return;
    if (clear.key_slots.used != 0)
        try_slots(search, &clear);
    else
        search->saw_plain_root = true;
}

static bool head_lists(const struct file_head *head, const char *location)
{
    for (unsigned i = 0; i < head->location_count; i++)
        if (strcmp(head->locations[i], location) == 0)
            return true;
    return false;
}

/* The head is behind the root after a crash, and in an old copy of the file. A power cut may even
 * have torn it. So the nodes are asked too, wherever it or the lock file says that they are. */
static void try_known_nodes(struct search *search, const struct file_head *head)
{
    char *listed[STORE_MAX_NODES];

    if (search->err != -EKEYREJECTED)
        return;
    unsigned count = sidecar_load_locations(search->store->path, listed);
    for (unsigned i = 0; i < head->location_count; i++)
        try_node(search, head->locations[i]);
    for (unsigned i = 0; i < count; i++) {
        if (!head_lists(head, listed[i]))
            try_node(search, listed[i]);
        free(listed[i]);
    }
}

int unlock_by_head(struct store *store, const uint8_t data[META_HEAD_BYTES])
{
    struct search search = {.store = store, .err = -EKEYREJECTED};
    struct file_head head;

    if (!file_head_has_magic(data)) {
        if (!supply_is_offered())
            return 0;
        return meta_head_is_plain(data) ? store_refuse_key(store->path) : -EMEDIUMTYPE;
    }
    int err = file_head_decode(data, &head);
    if (err == -EPROTONOSUPPORT)
        return err;
    store->found.head_damaged = err != 0;
    search.volume = head.root.volume;
    if (!err)
        try_slots(&search, &head.root);
    try_known_nodes(&search, &head);
    file_head_free(&head);
    return search.saw_slots ? result_of(&search) : -EUCLEAN;
}

/* One encrypted root is enough to make the key necessary, and then plain ones count as damaged. */
int unlock_by_nodes(struct store *store, const struct candidate *given, unsigned count)
{
    struct search search = {.store = store, .err = -EKEYREJECTED};

    for (unsigned i = 0; i < count; i++) {
        if (given[i].found.kind != FOUND_LABEL)
            continue;
        search.volume = given[i].found.label.volume;
        try_node(&search, given[i].location);
    }
    if (search.saw_slots)
        return result_of(&search);
    if (!supply_is_offered())
        return 0;
    if (search.saw_plain_root)
        return store_refuse_key("the volume on those nodes");
    return log_fail(-ENODEV, "none of those is a readable node of an encrypted volume: give the "
                             "directories that hold a file named label");
}

int unlock_new_volume(struct store *store, struct root *root)
{
    struct passphrase *passphrase;
    struct master_key *key;

    int err = supply_get(store->path, &passphrase);
    if (!err)
        err = master_key_generate(root->volume, &key);
    if (err)
        return err;
    take_key(store, key);
    root->key = key;
    root->key_slots.used = 1;
    return key_slot_make(key, passphrase, &root->key_slots.at[0]);
}

int unlock_check_newest(struct store *store, const struct root *root)
{
    struct master_key *again = NULL;

    /* The volume file may have been swapped for a plain one since its head was read. */
    if (!root->key)
        return supply_is_offered() ? store_refuse_key(store->path) : 0;
    int err = open_slots(store, &(struct volume_slots){root->volume, root->key_slots}, &again);
    master_key_free(again);
    return log_if_rejected(store, err);
}

enum store_encryption store_peek_encryption(const char *path)
{
    uint8_t head[META_HEAD_BYTES];

    if (meta_read_head(path, head) != 0)
        return STORE_ENCRYPTION_UNKNOWN;
    if (file_head_has_magic(head))
        return STORE_ENCRYPTED;
    return meta_head_is_plain(head) ? STORE_NOT_ENCRYPTED : STORE_ENCRYPTION_UNKNOWN;
}
