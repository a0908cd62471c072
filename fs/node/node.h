/* The one seam for storage I/O. A node is a flat set of named objects at some location: a
 * directory, or s3://BUCKET/PREFIX. Names are short ASCII paths such as "label" or "shards/3f/...".
 *
 * Each call below queues a request on the node's own threads and returns at once; node_wait gives
 * the result. A request that has run past the deadline makes the node hung: it, and every request
 * queued or made until all that were running have returned, fail with -ETIMEDOUT. So a late request
 * can never overtake a newer one. A timed-out read may still write to its buffer: drop that buffer.
 * Requests run side by side, in any order, except that attach, detach and a ballast of 0 run after
 * all earlier ones and before all later ones.
 *
 * Errors common to all: -ENODEV if the node is not attached, is unreachable, fails even to give its
 * label, or is no longer what its location leads to; -ETIMEDOUT; -ENOSPC; -EROFS for a write
 * without the exclusive hold; else the cause. Nothing here logs: see node_io_why.
 */
#ifndef FS_NODE_NODE_H
#define FS_NODE_NODE_H

#include "fs/base/buf.h"
#include "fs/node/digest.h"
#include "fs/node/error.h"
#include "fs/node/location.h"
#include "fs/node/types.h"

#include <limits.h>
#include <stdatomic.h>
#include <stdbool.h>

struct node;
struct node_io;

/* Does no I/O, and fails only for want of threads. A location that cannot work fails its probes. */
int node_open(const char *location, const struct node_options *options, struct node **out);

/* Detaches. Does not wait for hung requests. All of its node_io must have been freed. Takes NULL.
 */
void node_close(struct node *node);

const char *node_location(const struct node *node);
struct node_traits node_traits(const struct node *node);
struct node_counts node_counts(struct node *node);

/* What a probe would give as free_bytes, if that is known without I/O: for a bucket with a size. */
bool node_known_free(struct node *node, uint64_t *bytes);

/* Whether a request has missed the deadline since this was last called. */
bool node_take_hang(struct node *node);

/* A disk may retry a bad sector for longer than the deadline, and give its error when nobody waits
 * any more. Returns whether a read has ended so, and names its object. Each is told once. */
bool node_take_late_failure(struct node *node, char name[NODE_NAME_BYTES]);

/* Give requests, running ones too, this many times the deadline. */
void node_stretch_deadline(struct node *node, unsigned factor);

/* Make the calling thread's reads and puts, on all nodes, background work from now on. Users'
 * requests go before those, but leave them this share of a disk, which is under 100. On a spinning
 * disk background reads run one after another. 0 makes them a user's again, as they are at first.
 * Returns the share that it had. */
unsigned node_set_thread_share(unsigned percent);

/* Writes nothing, and reads only what the kernel keeps in its cache, so a disk may go on sleeping.
 * Fails, with the cause in node_io_why, if it cannot tell what is there or the disk is dead. */
struct node_io *node_probe(struct node *node);

/* A much cheaper probe, which tells only which disk the node is on and how full that is. */
struct node_io *node_probe_room(struct node *node);

/* Bind the node to what its location leads to now, in place of any earlier binding. With `make`, a
 * missing directory is made, durably. -ENOENT if it is missing, -EBUSY if another holds it. */
struct node_io *node_attach(struct node *node, enum node_hold hold, bool make);

/* Let go of the hold and of every descriptor, so that the disk can be unmounted. */
struct node_io *node_detach(struct node *node);

/* Store the concatenated parts under `name`, in place of any such object. On success the object and
 * its name are durable; otherwise, and after a crash, it is the old object or the whole new one.
 * Only a name with no slash may be put again with other contents.
 * Any name but NODE_LABEL fails with -ENODEV once the label is gone (from a remote node: for two
 * seconds, or as a probe has shown). The request holds the buffers,
 * which must not change. Parts that are multiples of BUF_ALIGN bypass the page cache. */
struct node_io *node_put(struct node *node, const char *name, const struct slice *parts,
                         unsigned count);

/* The same, with fewer syncs, for a name that has never been used, and that nobody relies on unless
 * this succeeds. Until then, and after a crash, the object may be there with any contents.
 *
 * With PUT_NEW_UNSYNCED it is durable only once node_sync has succeeded too, and holds two
 * descriptors until that or node_remove. The buffers are free before. Its sync costs nothing if a
 * later put to a spinning disk has brought it along. */
struct node_io *node_put_new(struct node *node, const char *name, const struct slice *parts,
                             unsigned count, enum put_kind kind);

/* Once, after such a put has succeeded. -ENODEV if the node has been attached again since. */
struct node_io *node_sync(struct node *node, const char *name);

/* Write `data` at `offset`, the end of what was appended before; offset 0 makes the object. Both
 * are multiples of BUF_ALIGN. Durable on success. The object may be longer than that, with zeros.
 * After a failure the object must not be appended to again. */
struct node_io *node_append(struct node *node, const char *name, uint64_t offset,
                            struct slice data);

/* Read exactly that range from the device: no more, and not from a cache. All of offset,
 * into.offset and into.len are multiples of BUF_ALIGN. node_io_len is short only at the object's
 * end. -ENOENT if there is no such object, -EBADMSG if the name is that of a link or the like. */
struct node_io *node_read(struct node *node, const char *name, uint64_t offset, struct slice into);

/* Not durable: the object may be back after a crash. Succeeds if it was not there. */
struct node_io *node_remove(struct node *node, const char *name);

/* Every object whose name starts with `prefix`, which is "" or ends in a slash, in any order.
 * Whatever else a person left there is listed too, an empty directory as "NAME/". The node's own
 * housekeeping and an empty or unreadable lost+found are not. A directory below `prefix` that
 * cannot be listed does not fail the request: see node_entry.err. */
struct node_io *node_list(struct node *node, const char *prefix);

/* The same for the whole node, in bounded memory. Once there are many entries, further names in the
 * directories of shards are only counted, in node_io_len. */
struct node_io *node_list_sample(struct node *node);

/* Costs one look at each directory of shards, however many they hold. It notices names that come or
 * go, and not a file that is changed in place. -EOPNOTSUPP for a bucket. */
struct node_io *node_summarize(struct node *node);

/* Store what node_summarize knows, if that has changed, for later openings. It is not synced, and
 * having no room for it is no failure. -EOPNOTSUPP for a bucket. */
struct node_io *node_save_summary(struct node *node);

/* Keep `bytes` of the disk and a few inodes set aside, if it has twice that free. node_io_len is
 * then `bytes`, or 0 if there was no room. A put or append that meets a full disk gives them up,
 * counts a refusal and tries again. 0 removes the ballast and all other housekeeping. */
struct node_io *node_set_ballast(struct node *node, uint64_t bytes);

/* May be called any number of times, from many threads. */
int node_wait(struct node_io *io);

/* The same, but a listing ends early, with -ECANCELED, once *unwanted is set or clock_ms() has
 * passed until_ms. */
int node_wait_unless(struct node_io *io, const atomic_bool *unwanted, uint64_t until_ms);

/* Whether node_wait would return at once. */
bool node_io_done(const struct node_io *io);

/* Results, valid from node_wait until node_io_free. */
size_t node_io_len(const struct node_io *io);
const struct node_probe *node_io_probe(const struct node_io *io);
const struct node_entry *node_io_entries(const struct node_io *io, size_t *count);
const struct node_summary *node_io_summary(const struct node_io *io);
const char *node_io_why(const struct node_io *io); /* The cause of a failure, with no secrets. */

/* By name. This is the caller's work, so that it does not count towards the node's deadline. */
void node_io_sort_entries(struct node_io *io);

/* Whether it failed because the disk gave an error, also where the result is -ENODEV. */
bool node_io_disk_failed(const struct node_io *io);

/* One more node_io_free is then needed. */
void node_io_hold(struct node_io *io);

/* The request still runs if it has not finished. Takes NULL. */
void node_io_free(struct node_io *io);

/* node_wait, then node_io_free. */
int node_finish(struct node_io *io);

/* Read a whole object of at most `limit` bytes, and wait for it. The caller unrefs out->buf. -EIO
 * for a dead disk. */
int node_load(struct node *node, const char *name, size_t limit, struct slice *out);

#endif
