/* What inventories and verifications have established, so that a member's shards count. */
#ifndef FS_MEMBERS_TRUST_H
#define FS_MEMBERS_TRUST_H

#include "fs/format/shape.h"
#include "fs/members/table.h"

/* Returns the members to list: those of `slots` that are up, and all that need it. *first gets
 * those that needed it, whose shards do not count until members_end_inventory. */
uint64_t members_begin_inventory(struct members *members, uint64_t slots, uint64_t *first);
void members_end_inventory(struct members *members, uint64_t still_needed);

/* Somebody else has changed these members' files. */
void members_need_inventory(struct members *members, uint64_t slots);

/* Shards were written to these members when their count of attaches was `attaches`. One that has
 * come up since may have lost its shard, and had its inventory before a row named that. */
void members_note_written_since(struct members *members, uint64_t slots, uint64_t attaches);

/* The shards in such directories count as damaged, and go to other members. A disk that has lost
 * some that way may have lost others, and is then verified. */
void member_set_unlistable(struct members *members, struct member_ref ref,
                           const struct unlistable *unlistable, bool disk_lost_shards);

/* Call these before and after reading all shards of `slots`. Those that have not failed between the
 * two are verified. */
void members_note_failures(struct members *members, uint64_t failures[STORE_MAX_NODES]);
void members_credit_verified(struct members *members, uint64_t slots,
                             const uint64_t failures[STORE_MAX_NODES]);

/* Known damage is not stored, so the root calls a member suspect until that is mended. These have
 * none left, and lose the flag unless they have failed again. */
void members_end_suspicion(struct members *members, uint64_t sound);

#endif
