#include "fs/members/keys.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/file_head.h"
#include "fs/members/private.h"
#include "fs/members/publish.h"

#include <assert.h>
#include <errno.h>

void members_set_key(struct members *members, const struct master_key *key)
{
    assert(members->opening && members->root.volume == 0);
    members->key = key;
}

const struct master_key *members_key(const struct members *members)
{
    return members->key;
}

struct volume_slots members_key_slots(struct members *members)
{
    mutex_lock(&members->state);
    struct volume_slots clear = {members->root.volume, members->root.key_slots};
    mutex_unlock(&members->state);
    return clear;
}

struct slice members_encode_file_head(struct members *members)
{
    mutex_lock(&members->state);
    struct slice encoded = file_head_encode(&members->root);
    mutex_unlock(&members->state);
    return encoded;
}

static int change_and_publish(struct members *members, const struct key_change *change)
{
    assert_held(&members->admin);

    struct key_slots slots = members->root.key_slots;

    int err = key_change_apply(change, members->key, &slots);
    if (err)
        return err;
    mutex_lock(&members->state);
    members->root.key_slots = slots;
    mutex_unlock(&members->state);
    err = publish_root(members);
    if (err)
        return log_fail(err, "the new key slots may have reached some nodes. Keep the old and the "
                             "new passphrases until piggyfs status shows the volume healthy");

    FOR_EACH_BIT (slot, root_members(&members->root))
        if (members->in_slot[slot].root_stale)
            log_warn("node %s is away or failing, and keeps the old key slots until it is back",
                     members->root.members[slot].location);
    return 0;
}

int members_change_keys(struct members *members, const struct key_change *change)
{
    if (!members->key)
        return log_fail(-EINVAL, "%s is not encrypted", members->options.path);
    mutex_lock(&members->admin);
    int err = change_and_publish(members, change);
    mutex_unlock(&members->admin);
    return err;
}
