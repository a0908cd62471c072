/* A volume's bytes and rows: opening it, appending, reading, and making both durable.
 *
 * Errors are logged where they are seen, with the remedy. One lock guards the database and the open
 * segments; no node I/O happens under it. Whatever is changed in one hold of it is atomic across a
 * crash. Unless a function says "locked", call it without the lock. */
#ifndef FS_STORE_STORE_H
#define FS_STORE_STORE_H

#include "fs/format/shape.h"
#include "meta/meta.h"

#define STORE_DEADLINE_MS 8000
#define STORE_SHARD_BYTES_DEFAULT (UINT64_C(4) << 20)

struct store;

enum store_mode {
    STORE_WRITE,   /* Starts an epoch. Falls back to STORE_READ if that could void a record. */
    STORE_READ,    /* Changes nothing at all: a crash is replayed in memory. */
    STORE_INSPECT, /* The same, but keeps no writer out. For a quick look. */
};

struct store_options {
    enum store_mode mode;
    unsigned deadline_ms; /* Before a node counts as hung; 0 for STORE_DEADLINE_MS. */
    unsigned wait_ms;     /* For another user of the volume to finish closing it. */
    bool inline_work;     /* No threads and no commit timer: everything runs in the caller. */
    bool salvage;         /* Go on from the last good record of a broken journal, as fsck does. */
    bool from_nodes;      /* Do not trust the volume file's rows: make them again. */
    bool whole_journal;   /* Read all of the journal, also what the volume file has no need of. */
    bool undo_receive;    /* If one is unfinished. The tree is not whole otherwise. */

    bool encrypt; /* For store_create. The passphrase comes from fs/crypt's supply. */

    bool assume_large;   /* For tests: take the short cuts of a large volume, whatever its size. */
    unsigned new_format; /* For store_create: 0 for the newest. Tests make older ones. */

    /* May be NULL. Opening fails, before it writes anything, if store_check_mount_point would. */
    const char *mount_point;
};

/* Make a volume of a settled shape. Bad input changes nothing. shard_bytes 0 is the default. */
int store_create(const char *path, const char *const *locations, unsigned count,
                 const struct store_shape *shape, uint64_t shard_bytes,
                 const struct store_options *options);

/* -EBUSY if the volume or its nodes are in use. -EUCLEAN if the volume file or the journal is
 * damaged. -ENOKEY or -EKEYREJECTED if the passphrase, which comes from fs/crypt's supply, is
 * missing or wrong. Other errors mean that it is no volume, or cannot be reached. */
int store_open(const char *path, const struct store_options *options, struct store **out);

/* Make the volume file, which must not exist unless `force`, from the nodes. Without `force`:
 * -ENODEV if too few are found, and -ESTALE if too few are current. */
int store_recover(const char *path, const char *const *locations, unsigned count, bool force,
                  const struct store_options *options);

enum store_encryption {
    STORE_ENCRYPTION_UNKNOWN, /* There is no such file, or it cannot be told. */
    STORE_NOT_ENCRYPTED,
    STORE_ENCRYPTED,
};

/* What a volume file's first bytes say, whether it is in use or not. It logs nothing. */
enum store_encryption store_peek_encryption(const char *path);

/* Both return -EKEYREJECTED, after saying that the passphrase is wrong, or that a key was given for
 * a volume without encryption. */
int store_refuse_passphrase(const char *path);
int store_refuse_key(const char *path);

/* Makes everything durable, and frees the store even if that fails. */
int store_close(struct store *store);

/* Frees the store and writes nothing more, as a kill would. */
void store_abandon(struct store *store);

const char *store_path(const struct store *store); /* Canonical. */
bool store_writable(const struct store *store);

/* Why the volume does not take changes although it should, and what to do about it; "" if it does.
 * The caller frees it. */
char *store_trouble(struct store *store);

/* Why it was opened read-only against the caller's wish, and what to do, in words that can follow
 * "because". Opened only to be read, and not for a mount, it tells why a mount could not write.
 * Otherwise NULL. The text lasts as long as the store. */
const char *store_read_only_reason(struct store *store);

/* Rises with every opening for writing, so it makes a generation for new inodes. */
uint64_t store_epoch(const struct store *store);

/* Refuse, with a message, a directory that lies inside a node or would hide a node or the volume
 * file. `dir` is canonical. */
int store_check_mount_point(struct store *store, const char *dir);

/* Take the lock in order to read rows. */
struct meta *store_lock(struct store *store);

/* The same for a program's call that changes no row and no segment. This does not wait while a
 * commit takes the changed rows, or while the volume file's disk is waited for. */
struct meta *store_lock_to_read(struct store *store);

/* Give it up, and start writing any segment that was closed under it. With inline_work, that I/O is
 * done before this returns. */
void store_unlock(struct store *store);

/* Call this between two batches of a long operation. A mutex is not fair: a thread that unlocks and
 * at once locks again keeps it, and the others would wait for the whole operation. */
void store_give_way(struct store *store);

/* Checked in builds with CHECK_LOCKS. */
void store_assert_locked(struct store *store);

enum store_intent {
    STORE_SHRINK, /* Deletes, or changes rows in place: allowed on a full volume. */
    STORE_GROW,
};

/* Take the lock in order to change rows, and to append up to `bytes`, for which space is claimed.
 * Waits for commits, sealing and compaction as needed. On success, store_unlock ends the change.
 * -EROFS, -ENOSPC, or -EIO once the volume cannot be written. */
int store_begin(struct store *store, enum store_intent intent, size_t bytes, struct meta **meta);

/* Locked to read. Whether rows may now be changed in place, as after store_begin. False, with the
 * lock held as before, where that would have to wait or would fail. */
bool store_try_begin(struct store *store);

/* Bytes of a segment. Segment 0 stands for a hole, and reads as zeros. */
struct store_run {
    uint64_t segment, start, length;
};

/* Locked, after store_begin. Copy some of `len` bytes into the open segment, at least one, and say
 * where they went. The caller points an extent at them before it unlocks. */
int store_append(struct store *store, const void *data, size_t len, struct store_run *out);

/* Locked. The caller has pointed this extent at what it appended, in a file that held `had_bytes`
 * of data before. This is how the store learns which files are getting scattered. It may move the
 * bytes of any extent within the open segment, or merge it with others. */
struct meta_extent;
void store_note_write(struct store *store, const struct meta_extent *extent, uint64_t had_bytes);

/* Locked. Bytes in memory may still be moved within their segment, which only one live extent can
 * follow. Call these before a clone points at the bytes of that segment, and before a snapshot. */
void store_pin_segment(struct store *store, uint64_t id);
void store_pin_all(struct store *store);

/* Called locked, and unlocks, so that the runs cannot be reclaimed between their look-up and their
 * reading. Reads them one after another into `out`, verified. -EIO if any cannot be rebuilt.
 * If that is only because nodes are silent, it waits a while, and then gives -EAGAIN: look the runs
 * up again and retry. -EINTR if that wait is interrupted. */
int store_read_unlock(struct store *store, const struct store_run *runs, size_t count, void *out);

/* A stream is a sequential reader, known by a number below STORE_STREAMS. What is fetched for it is
 * kept until it has passed that, or has not advanced for STORE_STREAM_IDLE_MS. */
#define STORE_STREAMS 32
#define STORE_STREAM_IDLE_MS 3000

/* A run that a stream is about to want. */
struct store_ahead_run {
    struct store_run run;
    unsigned stream;
    uint64_t position; /* In the stream's file. */
    bool optional;     /* Fetch it only if that costs no seek. These come after the others. */
};

/* How best to fetch ahead in some segments. */
struct store_advice {
    uint64_t window_bytes;  /* Going further gains nothing. */
    uint64_t decoder_bytes; /* The room that decoding lost shards takes, beyond the window. */
    bool slow_to_start;     /* They are on spinning disks or in buckets. */
};

/* What to fetch ahead of a read. Asking again for what is fetched already is cheap. */
struct store_ahead {
    struct store_ahead_run *runs;
    size_t count;
    struct store_run neighbours; /* A guess, which may go on into later segments, or be empty. */

    /* Results. */
    uint64_t no_room_at; /* The first position that the cache had no room for, or UINT64_MAX. */
    struct store_advice advice;
};

/* The same as store_read_unlock, but it starts fetching `ahead` before it waits for the runs. */
int store_read_ahead_unlock(struct store *store, const struct store_run *runs, size_t count,
                            void *out, struct store_ahead *ahead);

/* These two may be called locked too. The first gives how much can be fetched ahead now, for all
 * streams together. The second says how far a stream has read its file: UINT64_MAX ends it. */
uint64_t store_ahead_limit(struct store *store);
void store_stream_advance(struct store *store, unsigned stream, uint64_t position);

/* Returns once every change made before the call is durable. Callers share one commit. */
int store_commit(struct store *store);

/* The same two for a program's calls, which wait for silent nodes rather than fail. They give
 * -EINTR if interrupt_requested. */
int store_begin_patiently(struct store *store, enum store_intent intent, size_t bytes,
                          struct meta **meta);
int store_commit_patiently(struct store *store);

/* In bytes of user data. */
struct store_space {
    uint64_t total, available;
};

int store_space(struct store *store, struct store_space *out);

/* What the files of the tree and the snapshots hold, with bytes that are shared counted once. */
struct store_data_usage {
    uint64_t data_bytes;
    uint64_t stored_bytes;   /* The most that those take as they are stored, before parity. */
    uint64_t snapshot_bytes; /* The part that only snapshots hold, or more if some is shared. */
    bool pending;            /* These may be too high, until the collections have caught up. */
};

int store_data_usage(struct store *store, struct store_data_usage *out);

#endif
