/* The label, which says which member a node is, and the root, which says what the volume is: its
 * members, its history and its checkpoint. Pure. */
#ifndef FS_FORMAT_ROOT_H
#define FS_FORMAT_ROOT_H

#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/crypt/cipher.h"
#include "fs/crypt/slots.h"
#include "fs/format/frame.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"

#define ROOT_NAME "root"
#define ROOT_BYTES_MAX (16 * MIB)
#define ROOT_EPOCHS_KEPT 1024 /* Older ones are dropped, once the checkpoint has passed them. */

struct label {
    uint64_t volume, uuid; /* The volume's id, and the member's. Neither is 0. */
};

/* One opening of the volume for writing. */
struct epoch {
    uint32_t counter; /* Higher than that of the epoch before it. */
    uint64_t id; /* Tells apart epochs with the same counter, on histories that have diverged. */
    uint64_t first_seq; /* From here on, the records of earlier epochs are void. */
};

enum {
    MEMBER_DRAINING = 1, /* It is being emptied, in order to be taken out. */
    MEMBER_FAULTY = 2,   /* It kept failing. */
    MEMBER_JOINING = 4,  /* It has not had its share of the data yet. */
    MEMBER_SUSPECT = 8,  /* It has failed, and not all of its shards are known to be sound since. */
    MEMBER_OFFLINE = 16, /* Its owner wants it left alone. */
    MEMBER_LEFT_OUT = 32, /* Its location may belong to another copy of the volume: left_out.h. */

    /* Only in format 2. */
    MEMBER_JOURNAL_ONLY = 64, /* It holds records, and never a shard. */
    MEMBER_BYPASSED = 128,    /* Such a member, on which no record depends: bypass.h. */
    MEMBER_ABSENT = 256,      /* It has had no part in the last settled epoch: history.h. */
};

struct root_member {
    uint64_t uuid; /* 0 in an unused slot. */
    unsigned flags;
    uint64_t successor; /* The uuid of the member that takes over a draining one's shards, or 0. */
    char *location;
    char *mount_point; /* The one that it was labelled on. */
};

struct root {
    unsigned format; /* Of the volume: FORMAT_1 or FORMAT_2. */
    uint64_t volume;
    uint64_t generation; /* Rises with every change. */
    struct store_shape shape;
    uint64_t shard_bytes;

    struct epoch *epochs; /* Oldest first; never empty. */
    size_t epoch_count;
    uint32_t settled;    /* Epochs with a higher counter are proposed only, and have no records. */
    uint64_t *abandoned; /* Epochs on the losing side of a divergence. */
    size_t abandoned_count;

    uint64_t checkpoint_seq; /* The last record in the image, and the first kept; 0 for no image. */
    struct segment *checkpoint; /* The segments that hold the image, in order. */
    size_t checkpoint_count;
    unsigned checkpoint_format; /* Of the image's rows: at most `format`, and 0 for no image. */

    struct root_member members[STORE_MAX_NODES];

    /* An encrypted volume has both, and any other neither. The key outlives the root. */
    struct key_slots key_slots;
    const struct master_key *key;
};

/* The decoders return -EBADMSG, or -EPROTONOSUPPORT for a newer format or an unknown feature. */
struct slice label_encode(struct label label);
int label_decode(const uint8_t *data, size_t len, struct label *out);

struct slice root_encode(const struct root *root);
int root_decode(const uint8_t *data, size_t len, struct root *out);
void root_free(struct root *root);

/* root_decode for a volume with this key, which is NULL if it has no encryption. With a key, a root
 * that is not encrypted under it is damaged. Without one, an encrypted root gives -ENOKEY. */
int root_decode_with(const struct master_key *key, const uint8_t *data, size_t len,
                     struct root *out);

/* What can be read of a root without its key. No tag has vouched for it. */
int root_decode_slots(const uint8_t *data, size_t len, struct volume_slots *out);

uint64_t root_members(const struct root *root); /* The slots in use, as a set. */
uint64_t root_members_with(const struct root *root, unsigned flag);
uint64_t root_journal_members(const struct root *root);
uint64_t root_bypassed(const struct root *root);
int root_find_uuid(const struct root *root, uint64_t uuid); /* The slot, or -1. */
int root_find_location(const struct root *root, const char *location);

/* Flag a member as left out, and record that its location belongs to the volume that this one was
 * copied from. */
void root_member_cede(struct root_member *member);
bool root_member_is_ceded(const struct root_member *member);

const struct epoch *root_tip(const struct root *root); /* The last epoch, settled or not. */
void root_add_epoch(struct root *root, struct epoch epoch);

/* Settle a divergence: list the epochs that only `loser` has, so that it compares as older. */
void root_abandon(struct root *root, const struct root *loser);

/* Whether record `seq` of that epoch is part of this root's history. */
bool root_covers(const struct root *root, uint64_t epoch_id, uint64_t seq);

/* Whether the root has heard of the last epoch in which `other` may have records. */
bool root_is_level_with(const struct root *root, const struct root *other);

enum root_order {
    ROOT_OLDER,
    ROOT_SAME,
    ROOT_NEWER,
    ROOT_DIVERGED, /* Each may have records that the other has never heard of. */
};

/* What `a` is, compared with `b`. */
enum root_order root_compare(const struct root *a, const struct root *b);

#endif
