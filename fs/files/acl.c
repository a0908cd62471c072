#include "fs/files/acl.h"

#include "fs/base/bytes.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

/* A 4-byte version, then entries of a 2-byte tag, 2 bytes of permissions and a 4-byte id. */
enum {
    HEADER_BYTES = 4,
    ENTRY_BYTES = 8,
    PERMISSIONS_AT = 2,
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
        if (!tag || (tag & (tag - 1)) || tag > ACL_OTHER || tag < last ||
            (tag == last && !(tag & NAMED_TAGS)) ||
            bytes_load(acl + at + PERMISSIONS_AT, 2) > ALL_PERMISSIONS)
            return false;
        seen |= last = tag;
    }
    return (seen & REQUIRED_TAGS) == REQUIRED_TAGS && (!(seen & NAMED_TAGS) || (seen & ACL_MASK));
}

bool acl_is_extended(size_t len)
{
    return len > HEADER_BYTES + 3 * ENTRY_BYTES;
}

/* Where the permissions of the mode's other (0), group (1) or owner (2) class stand. The last entry
 * but one is the mask, or the owning group's if there is no mask. */
static size_t class_at(size_t len, size_t who)
{
    return (who == 2 ? HEADER_BYTES : len - (who + 1) * ENTRY_BYTES) + PERMISSIONS_AT;
}

uint32_t acl_mode(const uint8_t *acl, size_t len)
{
    uint32_t mode = 0;

    for (size_t who = 0; who < 3; who++)
        mode |= (uint32_t)acl[class_at(len, who)] << 3 * who;
    return mode;
}

void acl_set_mode(uint8_t *acl, size_t len, uint32_t mode)
{
    for (size_t who = 0; who < 3; who++)
        acl[class_at(len, who)] = mode >> 3 * who & ALL_PERMISSIONS;
}
