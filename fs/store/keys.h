/* Changing the key slots of an open volume. */
#ifndef FS_STORE_KEYS_H
#define FS_STORE_KEYS_H

#include "fs/crypt/key_change.h"
#include "fs/store/store.h"

/* It is durable on return, on the nodes that are there. Failures are logged. */
int store_change_keys(struct store *store, const struct key_change *change);

#endif
