/* Getting the master key of a volume that is being opened, from the passphrase in fs/crypt's
 * supply.
 *
 * 1. The key comes out of a slot, whose tag shows that it is right, before anything is decrypted
 *    with it. So a wrong passphrase is -EKEYREJECTED and a missing one -ENOKEY, and neither is ever
 *    taken for damage.
 * 2. Any slot may give the key, even an old one. But the passphrase must also open a slot of the
 *    newest root, and that is checked before anything is written.
 * 3. Whoever offers a passphrase expects encryption, so a volume without it is -EKEYREJECTED. */
#ifndef FS_STORE_UNLOCK_H
#define FS_STORE_UNLOCK_H

#include "fs/format/root.h"
#include "fs/members/identify.h"
#include "fs/store/store.h"
#include "meta/encryption.h"

/* The next three set the store's key, if the volume is encrypted. They log why they fail. */

/* By the head of its volume file. -EUCLEAN, with no message, if that is damaged and no node has the
 * slots either; -EMEDIUMTYPE likewise if it is no head at all. */
int unlock_by_head(struct store *store, const uint8_t head[META_HEAD_BYTES]);

int unlock_by_nodes(struct store *store, const struct candidate *given, unsigned count);

/* Make up the key of a new volume, and give its root the first slot. */
int unlock_new_volume(struct store *store, struct root *root);

/* Invariant 2. */
int unlock_check_newest(struct store *store, const struct root *root);

/* For the store's volume file, and every copy of it. NULL without encryption. */
const struct meta_cipher *unlock_file_cipher(const struct store *store);

#endif
