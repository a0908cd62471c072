/* The passphrase that this process opens volumes with. The program says once where that comes from,
 * and every opening finds it here, whichever command makes it. For one thread at a time. */
#ifndef FS_CRYPT_SUPPLY_H
#define FS_CRYPT_SUPPLY_H

#include "fs/crypt/passphrase.h"

struct supply {
    /* The user has named one, and so expects encryption: a volume without it is refused. */
    bool offered;

    /* Called when one is first needed. It logs why it fails. NULL if none can be had. */
    int (*fetch)(const char *volume, struct passphrase **out);
};

void supply_set(struct supply supply); /* Forgets what was fetched before. */

/* Also true once one has been typed: the volume was encrypted then, and must still be. */
bool supply_is_offered(void);

/* *out stays the supply's. -ENOKEY, with a message, if there is none. */
int supply_get(const char *volume, struct passphrase **out);

/* Wipe it. An open volume needs only its master key. */
void supply_forget(void);

#endif
