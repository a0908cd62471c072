/* Disks in memory, which know what was synced. They promise only what POSIX does: a file's sync
 * covers its bytes and length, a directory's covers its entries, and nothing else is ordered. */
#ifndef TESTS_SIM_DISK_H
#define TESTS_SIM_DISK_H

#include "tests/sim/sim.h"

#define SLOTS 20 /* The mount points, /disk0 and on. A node is the directory "node" in one. */
#define NAME_BYTES 48

enum sync_kind {
    SYNC_NONE,
    SYNC_SHARD,
    SYNC_SHARD_DIRECTORY,
    SYNC_NEW_SUBDIRECTORY,
    SYNC_JOURNAL_APPEND,
    SYNC_JOURNAL_DIRECTORY,
    SYNC_JOURNAL_COPY,
    SYNC_ROOT,
    SYNC_LABEL,
    SYNC_NODE_DIRECTORY,
    SYNC_MOUNT_POINT,
    SYNC_OTHER,
    SYNC_KIND_COUNT
};

extern const char *const sync_names[SYNC_KIND_COUNT];

struct bytes {
    uint8_t *data;
    size_t len;
};

struct entry {
    char name[NAME_BYTES];
    struct inode *now, *synced; /* Either may be NULL. */
};

/* What is wrong with one file or directory. */
struct flaw {
    enum fault fault;
    int err;
    bool stops_opening; /* For a directory, also looking up and changing its names. */
    bool stops_reading; /* For a directory, listing. */
    bool met;           /* It has made a call fail. */
};

struct inode {
    struct disk *disk;
    uint64_t number, charged, held;
    unsigned refs, links, opens;
    bool is_dir;
    char name[NAME_BYTES]; /* As it was made. */
    struct entry *entries;
    size_t entry_count;
    struct bytes now, synced;
    size_t dirty_from, dirty_to;
    bool counted;     /* Among the disk's inodes. */
    bool known_sound; /* It was verified as a shard, and has not changed since. */
    struct flaw flaw; /* See inode_flaw. */
    uint64_t flaw_spell;
};

struct saved_file {
    char path[2 * NAME_BYTES];
    struct inode *inode, *parent; /* From disk_files. */
    struct bytes bytes;           /* In a backup. */
};

struct file_list {
    struct saved_file *files;
    size_t count;
};

/* How much the volume can know of a disk's damage. */
enum damage_state {
    DAMAGE_NONE,
    DAMAGE_HIDDEN,   /* No request has failed or given bad bytes since it was done. */
    DAMAGE_MET,      /* One has, but a crash may still make the volume forget that. */
    DAMAGE_RECORDED, /* The volume has had the time to write it down. */
};

struct disk {
    struct inode *root;
    uint64_t device; /* New each time that it is plugged in. */
    uint64_t size, used;
    uint64_t held; /* Also by files that a power cut may bring back. */
    bool unplugged, hung, full;
    unsigned eio_odds, fsync_odds, noise_odds; /* One call in so many goes wrong; 0 for none. */
    enum sync_kind refused_sync;               /* These all fail. */
    uint64_t written_at;                       /* The last call that wrote to it. */
    uint64_t uncounted;                        /* Faults that no call has met yet. */
    bool harmed;                               /* Since the volume was last mended. */
    bool silent; /* And in a way that the volume need not have noticed. */
    bool rotten; /* Bytes were changed or deleted, which only a scrub is sure to find. */
    struct file_list backup;
    unsigned open_files;

    bool dead;            /* It is mounted, and every call gives EIO. */
    bool dead_but_cached; /* The same, but it can still be looked at, opened and listed. */
    bool refuses_shards;  /* No new shard can be synced. */
    bool read_only;
    uint64_t asleep_until_ms; /* Every call times out until then. */
    uint64_t flaw_spell;      /* Only flaws with this number are in force; 0 for none. */

    uint64_t inodes;
    uint64_t inode_limit, quota; /* 0 for none. */
    bool may_refuse;             /* Its kind of filesystem says that it may have such limits. */
    bool foretells_inodes;       /* statvfs shows the limit. */

    enum damage_state damage;
    uint64_t failed_ms;       /* When it last died, hung, went away or lost its node. */
    uint64_t checksum_errors; /* A count above this in the status is of the present damage. */
};

extern struct disk disks[SLOTS], system_disk;
extern struct disk *mounts[SLOTS]; /* NULL where there is no disk. */

void disk_format(struct disk *disk, uint64_t size); /* Empty, plugged in and sound. */
void disk_unplug(struct disk *disk);                /* It loses power too. */
void disk_cut_power(struct disk *disk);             /* Drop, tear or keep all that is not synced. */
void disk_sync_all(struct disk *disk);
struct file_list disk_files(struct disk *disk); /* The caller frees `files`. */
/* Blocks are used again only once the deletion that freed them is durable. */
void disk_make_room(struct disk *disk, uint64_t bytes);
void disk_describe_all(void);
void disk_back_up(struct disk *disk);
void disk_restore(struct disk *disk);
void disk_note_damage_done(struct disk *disk); /* It is hidden, whatever was known before. */
void disk_note_damage_met(struct disk *disk);

struct inode *inode_make(struct inode *dir, const char *name, bool is_dir);
struct inode *inode_find(const struct inode *dir, const char *name);
void inode_link(struct inode *dir, const char *name, struct inode *target); /* NULL unlinks. */
void inode_erase(struct inode *dir, const char *name); /* With all below it, and durably. */
void inode_open(struct inode *inode);
void inode_close(struct inode *inode);
void inode_write(struct inode *file, uint64_t offset, const void *data, size_t len);
void inode_truncate(struct inode *file, size_t len); /* Durably. */
void inode_sync(struct inode *inode);
void inode_tear(struct inode *file); /* As a power cut or a failed sync does. */
void inode_set_flaw(struct inode *inode, struct flaw flaw);
const struct flaw *inode_flaw(const struct inode *inode); /* NULL if none is in force. */

/* calls.c: what stands between the product and the disks. */
struct calls {
    uint64_t count;  /* Of the calls at which something may strike. */
    uint64_t writes; /* Of those that change a disk. */
    bool dead;       /* Every call fails and changes nothing. */
    unsigned open_files;
    void (*before)(enum sync_kind sync); /* Runs at the start of each counted call. */
    enum sync_kind dropped_sync;         /* These do nothing. */
};

extern struct calls calls;

#endif
