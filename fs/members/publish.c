/* The root says who the members are and where the checkpoint is, and every member has a copy. A
 * change to it lasts only once it is published, which is to write it to them. */
#include "fs/members/publish.h"

#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/root.h"
#include "fs/members/flags.h"
#include "fs/members/io.h"
#include "fs/members/private.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define RETRY_MS 10000 /* Before members that did not take the root are given it again. */
#define ATTEMPTS 4     /* Rounds of writes in one publication. */

int publish_to_node(struct members *members, struct node *node)
{
    assert_held(&members->admin);

    struct slice root = root_encode(&members->root);
    int err = node_finish(node_put(node, ROOT_NAME, &root, 1));

    buf_unref(root.buf);
    return err;
}

static bool enough_of(uint64_t done, uint64_t working, unsigned r)
{
    return done && (bit_count(done) > r || !(working & ~done));
}

/* Whether the root is safe with the members in `done`: more than r have it, or no member that works
 * lacks it. That must hold of the data members alone too: see bypass.h. One that has gone down
 * since it took the root does not count. */
static bool enough_have_root(struct members *members, uint64_t done)
{
    assert_held(&members->admin);

    struct member_sets sets = members_sets(members);

    done &= sets.up;
    return enough_of(done, sets.working, members->root.shape.r) &&
           enough_of(done & sets.data, sets.working & sets.data, members->root.shape.r);
}

int publish_root(struct members *members)
{
    assert_held(&members->admin);

    struct root *root = &members->root;
    uint64_t done = 0;
    int err = -EIO;

    mutex_lock(&members->state);
    members->bypassed_by_any |= root_bypassed(root);
    members_save_flags_locked(members);
    members->bypassed_by_all &= root_bypassed(root);
    root->generation++;
    members->root_changed = members->root_confirmed = false;
    mutex_unlock(&members->state);

    /* A member that fails may go down or become faulty, which changes how many are enough. */
    struct slice encoded = root_encode(root);
    for (unsigned attempt = 0; attempt < ATTEMPTS && !enough_have_root(members, done); attempt++)
        done |= members_put(members, members_sets(members).up & ~done, ROOT_NAME, encoded, &err);
    buf_unref(encoded.buf);
    FOR_EACH_BIT (slot, root_members(root))
        members->in_slot[slot].root_stale = !(done & BIT(slot));
    members->root_retry_ms = clock_ms() + RETRY_MS;
    members->options.on_publish(members->options.arg, root);
    if (!enough_have_root(members, done))
        return log_errno(err == -ENOSPC || err == -EROFS ? err : -EIO,
                         "too few nodes took the volume's new root");

    mutex_lock(&members->state);
    members->root_confirmed = true;
    members->bypassed_by_all = members->bypassed_by_any = root_bypassed(root);
    mutex_unlock(&members->state);
    return 0;
}

/* Give the root as it is to the members that missed it. Writing a new generation to all would keep
 * every disk awake for as long as one refuses it. */
static void retry_stale(struct members *members, uint64_t stale)
{
    assert_held(&members->admin);

    struct slice encoded = root_encode(&members->root);
    int err = 0; /* Each failure is logged, and counted against its member. */

    uint64_t done = members_put(members, stale, ROOT_NAME, encoded, &err);
    FOR_EACH_BIT (slot, done)
        members->in_slot[slot].root_stale = false;
    buf_unref(encoded.buf);
    members->root_retry_ms = clock_ms() + RETRY_MS;
}

void publish_if_behind(struct members *members)
{
    assert_held(&members->admin);

    struct member_sets sets = members_sets(members);
    bool may_retry = sets.up && clock_ms() >= members->root_retry_ms;
    uint64_t stale = 0;

    FOR_EACH_BIT (slot, sets.working)
        if (members->in_slot[slot].root_stale)
            stale |= BIT(slot);
    if (members->root_changed || members_flags_changed(members) ||
        (may_retry && !members->root_confirmed))
        (void)publish_root(members); /* It has logged the cause, and is tried again. */
    else if (may_retry && stale)
        retry_stale(members, stale);
}

void members_publish_if_behind(struct members *members)
{
    mutex_lock(&members->admin);
    publish_if_behind(members);
    mutex_unlock(&members->admin);
}

int members_publish_checkpoint(struct members *members, uint64_t seq, struct segment *segments,
                               size_t count)
{
    assert(count > 0); /* The journal is about to be cut, and the tree must be somewhere. */
    mutex_lock(&members->admin);
    mutex_lock(&members->state);
    free(members->root.checkpoint);
    members->root.checkpoint = segments;
    members->root.checkpoint_count = count;
    members->root.checkpoint_seq = seq;
    members->root.checkpoint_format = members->root.format;
    members->root_confirmed = false;
    mutex_unlock(&members->state);
    int err = publish_root(members);
    mutex_unlock(&members->admin);
    return err;
}

int members_publish_format(struct members *members, unsigned format)
{
    mutex_lock(&members->admin);
    mutex_lock(&members->state);
    assert(format > members->root.format);
    members->root.format = format;
    mutex_unlock(&members->state);
    int err = publish_root(members);
    mutex_unlock(&members->admin);
    return err;
}
