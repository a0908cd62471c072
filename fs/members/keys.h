/* The master key of an encrypted volume, and the key slots in its root. */
#ifndef FS_MEMBERS_KEYS_H
#define FS_MEMBERS_KEYS_H

#include "fs/base/buf.h"
#include "fs/crypt/key_change.h"
#include "fs/members/table.h"

/* Before any root is read or adopted. The key outlives the members. */
void members_set_key(struct members *members, const struct master_key *key);

/* NULL without encryption. It takes no lock. */
const struct master_key *members_key(const struct members *members);

struct volume_slots members_key_slots(struct members *members);

/* The head that the volume file should have now. The caller unrefs it. */
struct slice members_encode_file_head(struct members *members);

/* Make the change, publish the root, and warn of each member that keeps the old slots. If too few
 * take that root, the change stays in ours, and is published again later. */
int members_change_keys(struct members *members, const struct key_change *change);

#endif
