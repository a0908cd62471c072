/* A change to the key slots. The command that has the passphrases prepares it, and whoever has the
 * volume open applies it. It holds no secret, so it can go over the control socket. */
#ifndef FS_CRYPT_KEY_CHANGE_H
#define FS_CRYPT_KEY_CHANGE_H

#include "fs/crypt/slots.h"

/* The values are on the wire. */
enum key_action {
    KEY_ADD,
    KEY_REPLACE,
    KEY_REMOVE,
};

struct key_change {
    enum key_action action;
    unsigned index;
    struct key_slot slot;                /* The new one, unless one is removed. */
    uint8_t proof[CIPHER_TRAILER_BYTES]; /* See key_change_prove. */
};

/* Whether these slots allow the action at that index. If not, it logs why and gives -EINVAL. */
int key_change_check(const struct key_change *change, const struct key_slots *slots);

/* Show that whoever asks for the change has the master key, and saw the slots as they are. */
void key_change_prove(struct key_change *change, const struct master_key *key,
                      const struct key_slots *slots);

/* After a failure, which is logged, the slots are as they were. */
int key_change_apply(const struct key_change *change, const struct master_key *key,
                     struct key_slots *slots);

void key_change_write(struct writer *out, const struct key_change *change);
void key_change_read(struct reader *in, struct key_change *change);

#endif
