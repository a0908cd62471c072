/* Checking an ACL, and translating between it and the permission bits of a mode. Nothing here
 * decides who may do what. */
#include "fs/files/acl.h"

#include "fs/base/bytes.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

/* A 4-byte version, then entries of a 2-byte tag, 2 bytes of permissions and a 4-byte id. */
enum {
    HEADER_BYTES = 4,
    ENTRY_BYTES = 8,
    PERMISSIONS_AT = 2,
    BITS_PER_CLASS = 3,
    ALL_PERMISSIONS = ACL_READ | ACL_WRITE | ACL_EXECUTE,
    REQUIRED_TAGS = ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER,
    NAMED_TAGS = ACL_USER | ACL_GROUP,
};

bool acl_is_empty(const uint8_t *acl, size_t len)
{
    return !len || (len == HEADER_BYTES && bytes_load(acl, 4) == POSIX_ACL_XATTR_VERSION);
}

/* Each tag is one bit, and entries come in the order of their tags. */
bool acl_is_valid(const uint8_t *acl, size_t len)
{
    uint64_t seen = 0, last = 0;

    if (len % ENTRY_BYTES != HEADER_BYTES || bytes_load(acl, 4) != POSIX_ACL_XATTR_VERSION)
        return false;
    for (size_t at = HEADER_BYTES; at < len; at += ENTRY_BYTES) {
        uint64_t tag = bytes_load(acl + at, 2);
        bool known = tag != 0 && (tag & (tag - 1)) == 0 && tag <= ACL_OTHER;
        /* Only the entries for named users and groups may come more than once. */
        bool in_order = tag > last || (tag == last && (tag & NAMED_TAGS));

        if (!known || !in_order)
            return false;
        if (bytes_load(acl + at + PERMISSIONS_AT, 2) > ALL_PERMISSIONS)
            return false;
        seen |= tag;
        last = tag;
    }
    if ((seen & NAMED_TAGS) && !(seen & ACL_MASK))
        return false;
    return (seen & REQUIRED_TAGS) == REQUIRED_TAGS;
}

/* The three required entries are the three classes of a mode. */
bool acl_is_extended(size_t len)
{
    return len > HEADER_BYTES + 3 * ENTRY_BYTES;
}

/* The classes of a mode, from its lowest bits up. */
enum mode_class {
    CLASS_OTHER,
    CLASS_GROUP,
    CLASS_OWNER,
    CLASS_COUNT,
};

/* Where the permissions of a class stand. The owner's entry is the first, and that for others the
 * last. The last but one is the mask, or the owning group's if there is no mask. */
static size_t class_at(size_t len, enum mode_class who)
{
    if (who == CLASS_OWNER)
        return HEADER_BYTES + PERMISSIONS_AT;
    size_t last_entry = len - ENTRY_BYTES;
    if (who == CLASS_GROUP)
        return last_entry - ENTRY_BYTES + PERMISSIONS_AT;
    return last_entry + PERMISSIONS_AT;
}

uint32_t acl_mode(const uint8_t *acl, size_t len)
{
    uint32_t mode = 0;

    for (enum mode_class who = CLASS_OTHER; who < CLASS_COUNT; who++)
        mode |= (uint32_t)acl[class_at(len, who)] << (BITS_PER_CLASS * who);
    return mode;
}

void acl_set_mode(uint8_t *acl, size_t len, uint32_t mode)
{
    for (enum mode_class who = CLASS_OTHER; who < CLASS_COUNT; who++)
        acl[class_at(len, who)] = (mode >> (BITS_PER_CLASS * who)) & ALL_PERMISSIONS;
}
