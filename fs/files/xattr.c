/* Extended attributes, and the ACLs among them. The kernel asks for a file's capabilities before
 * many writes, so which kinds a held inode has is remembered, in its hold_flags. The usual answer,
 * that there are none, then needs neither the store's lock nor a query. */
#include "meta/xattr.h"

#include "fs/base/clock.h"
#include "fs/files/acl.h"
#include "fs/files/private.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

static bool starts_with(const char *name, const char *prefix)
{
    return strncmp(name, prefix, strlen(prefix)) == 0;
}

/* The flag without which an inode cannot have this attribute. */
static unsigned kind_of(const char *name)
{
    if (strcmp(name, ACL_ACCESS_NAME) == 0 || strcmp(name, ACL_DEFAULT_NAME) == 0)
        return HOLD_ACL;
    return strcmp(name, "security.capability") == 0 ? HOLD_CAPABILITY : HOLD_ANY_XATTR;
}

/* A name is one of the two ACLs, or has a known prefix and something after it. */
static int check_name(const char *name)
{
    static const char *const spaces[] = {"user.", "trusted.", "security."};

    if (!*name || strlen(name) > FILES_NAME_MAX)
        return -ERANGE;
    for (size_t i = 0; i < COUNT_OF(spaces); i++)
        if (starts_with(name, spaces[i]))
            return strcmp(name, spaces[i]) == 0 ? -EINVAL : 0;
    return kind_of(name) == HOLD_ACL ? 0 : -EOPNOTSUPP;
}

bool files_xattr_is_valid(mode_t mode, const char *name, const void *value, size_t len)
{
    if (check_name(name) || len > FILES_XATTR_VALUE_MAX)
        return false;
    if (kind_of(name) != HOLD_ACL)
        return true;
    if (S_ISLNK(mode) || (!S_ISDIR(mode) && strcmp(name, ACL_DEFAULT_NAME) == 0))
        return false;
    return acl_is_valid(value, len);
}

static void add_kind(void *arg, const char *name, size_t value_len)
{
    (void)value_len;
    *(unsigned *)arg |= HOLD_ANY_XATTR | kind_of(name);
}

/* -ENODATA if the inode has no attribute of this kind. If its kinds are not remembered, read them
 * from the rows, and remember them. */
static int check_kind(struct files *files, struct meta *meta, uint64_t ino, unsigned kind)
{
    store_assert_locked(files->store);
    unsigned flags = holds_flags(files, ino);

    if (!(flags & HOLD_XATTRS_KNOWN)) {
        flags = HOLD_XATTRS_KNOWN;
        int err = meta_xattrs(meta, ino, add_kind, &flags);
        if (err)
            return err;
        holds_note_xattrs(files, ino, flags);
    }
    return flags & kind ? 0 : -ENODATA;
}

static bool known_to_lack(struct files *files, uint64_t ino, unsigned kind)
{
    unsigned flags = holds_flags(files, ino);

    if (ino == FILES_SNAPSHOTS_INO && files_is_frozen(files, ino))
        return true;
    return (flags & HOLD_XATTRS_KNOWN) && !(flags & kind);
}

int files_getxattr(struct files *files, uint64_t ino, const char *name, void *value, size_t size,
                   size_t *len)
{
    int err = check_name(name);
    if (err)
        return err;
    if (known_to_lack(files, ino, kind_of(name)))
        return -ENODATA;

    struct meta *meta = store_lock_to_read(files->store);
    err = check_kind(files, meta, ino, kind_of(name));
    if (!err)
        err = meta_xattr_get(meta, ino, name, value, size, len);
    if (!err && size && *len > size)
        err = -ERANGE;
    return operation_end(files, meta, err);
}

struct name_list {
    bool trusted;
    char *out;
    size_t size;
    size_t len; /* Of all the names, also those that did not fit. */
};

static void add_name(void *arg, const char *name, size_t value_len)
{
    struct name_list *list = arg;
    size_t len = strlen(name) + 1;

    (void)value_len;
    if (!list->trusted && starts_with(name, "trusted."))
        return;
    if (list->len + len <= list->size)
        memcpy(list->out + list->len, name, len);
    list->len += len;
}

int files_listxattr(struct files *files, uint64_t ino, bool trusted, char *list, size_t size,
                    size_t *len)
{
    struct name_list names = {.trusted = trusted, .out = list, .size = size};
    int err = 0;

    if (!known_to_lack(files, ino, HOLD_ANY_XATTR)) {
        struct meta *meta = store_lock_to_read(files->store);
        err = operation_end(files, meta, meta_xattrs(meta, ino, add_name, &names));
    }
    *len = names.len;
    if (!err && size && names.len > size)
        return -ERANGE;
    return err;
}

/* What an inode would have once `name` is set. */
struct tally {
    const char *name;
    size_t name_bytes, value_bytes;
    bool exists;
};

static void add_to_tally(void *arg, const char *name, size_t value_len)
{
    struct tally *tally = arg;

    if (strcmp(name, tally->name) == 0) {
        tally->exists = true;
    } else {
        tally->name_bytes += strlen(name) + 1;
        tally->value_bytes += value_len;
    }
}

/* Whether `flags` and the limits on one inode allow `name` to be set to a value of `len` bytes. */
static int check_set(struct meta *meta, uint64_t ino, const char *name, size_t len, int flags)
{
    struct tally tally = {.name = name, .name_bytes = strlen(name) + 1, .value_bytes = len};

    int err = meta_xattrs(meta, ino, add_to_tally, &tally);
    if (err)
        return err;
    if (tally.exists && (flags & XATTR_CREATE))
        return -EEXIST;
    if (!tally.exists && (flags & XATTR_REPLACE))
        return -ENODATA;
    if (tally.name_bytes > FILES_XATTR_LIST_MAX || tally.value_bytes > FILES_XATTR_TOTAL_MAX)
        return -ENOSPC;
    return 0;
}

/* An access ACL also sets the inode's mode, which the caller stores. A default ACL is what a
 * directory passes on to new inodes. */
static int set_acl(struct meta *meta, struct meta_inode *inode, const char *name,
                   const uint8_t *acl, size_t len, int flags)
{
    bool access = strcmp(name, ACL_ACCESS_NAME) == 0;

    if (S_ISLNK(inode->mode))
        return -EOPNOTSUPP;
    if (acl_is_empty(acl, len))
        return meta_xattr_delete(meta, inode->ino, name);
    if (!acl_is_valid(acl, len))
        return -EINVAL;
    if (!access && !S_ISDIR(inode->mode))
        return -EACCES;
    if (access) {
        inode->mode = (inode->mode & ~(uint32_t)ACCESSPERMS) | acl_mode(acl, len);
        if (flags & FILES_XATTR_CLEAR_SETGID)
            inode->mode &= ~(uint32_t)S_ISGID;
        /* If the mode now says all that the ACL does, no ACL is kept. */
        if (!acl_is_extended(len))
            return meta_xattr_delete(meta, inode->ino, name);
    }
    int err = check_set(meta, inode->ino, name, len, 0);
    return err ? err : meta_xattr_set(meta, inode->ino, name, acl, len);
}

/* Store the inode and unlock. Its remembered kinds may now be wrong, so they are forgotten first.
 */
static int end_xattr_change(struct files *files, struct meta *meta, struct meta_inode *inode,
                            int err)
{
    holds_note_xattrs(files, inode->ino, 0);
    inode->ctime = clock_wall();
    if (!err)
        err = meta_inode_update(meta, inode);
    return operation_end(files, meta, err);
}

int files_setxattr(struct files *files, uint64_t ino, const char *name, const void *value,
                   size_t len, int flags)
{
    struct meta_inode inode;
    struct meta *meta;

    if (len > FILES_XATTR_VALUE_MAX)
        return -E2BIG;
    int err = check_name(name);
    if (err)
        return err;
    /* chmod(1) and cp(1) may set a mode by way of an ACL that says no more than the mode, which has
     * to work on a full volume. */
    bool acl = kind_of(name) == HOLD_ACL;
    enum store_intent intent = acl && !acl_is_extended(len) ? STORE_SHRINK : STORE_GROW;
    err = change_begin_inode(files, intent, 0, ino, &meta, &inode);
    if (err)
        return err;
    if (acl) {
        err = set_acl(meta, &inode, name, value, len, flags);
    } else {
        err = check_set(meta, ino, name, len, flags);
        if (!err)
            err = meta_xattr_set(meta, ino, name, value, len);
    }
    return end_xattr_change(files, meta, &inode, err);
}

int files_removexattr(struct files *files, uint64_t ino, const char *name)
{
    struct meta_inode inode;
    struct meta *meta;
    size_t len;

    int err = check_name(name);
    if (!err)
        err = change_begin_inode(files, STORE_SHRINK, 0, ino, &meta, &inode);
    if (err)
        return err;
    if (kind_of(name) != HOLD_ACL) /* As on ext4, removing an absent ACL succeeds. */
        err = meta_xattr_get(meta, ino, name, NULL, 0, &len);
    if (!err)
        err = meta_xattr_delete(meta, ino, name);
    return end_xattr_change(files, meta, &inode, err);
}

/* -ENODATA if there is none. The caller frees *acl either way. */
static int load_acl(struct files *files, struct meta *meta, uint64_t ino, const char *name,
                    uint8_t **acl, size_t *len)
{
    *acl = NULL;
    int err = check_kind(files, meta, ino, HOLD_ACL);
    if (err)
        return err;
    *acl = mem_resize(NULL, FILES_XATTR_VALUE_MAX, 1);
    err = meta_xattr_get(meta, ino, name, *acl, FILES_XATTR_VALUE_MAX, len);
    if (err)
        return err;
    /* It was checked when it was set, so a bad one means a damaged row. */
    if (*len > FILES_XATTR_VALUE_MAX || !acl_is_valid(*acl, *len))
        return -EUCLEAN;
    return 0;
}

int xattr_inherit(struct files *files, struct meta *meta, uint64_t dir, struct meta_inode *inode,
                  mode_t umask, unsigned *flags)
{
    uint8_t *acl;
    size_t len;

    store_assert_locked(files->store);
    int err = load_acl(files, meta, dir, ACL_DEFAULT_NAME, &acl, &len);
    if (err == -ENODATA) {
        inode->mode &= ~(umask & ACCESSPERMS);
        err = 0;
    } else if (!err) {
        *flags = 0;
        if (S_ISDIR(inode->mode))
            err = meta_xattr_set(meta, inode->ino, ACL_DEFAULT_NAME, acl, len);
        /* The mode and the ACL both end up with only the permissions that both allow. */
        inode->mode &= ~(uint32_t)ACCESSPERMS | acl_mode(acl, len);
        acl_set_mode(acl, len, inode->mode);
        if (!err && acl_is_extended(len))
            err = meta_xattr_set(meta, inode->ino, ACL_ACCESS_NAME, acl, len);
    }
    free(acl);
    return err;
}

int xattr_follow_mode(struct files *files, struct meta *meta, const struct meta_inode *inode)
{
    uint8_t *acl;
    size_t len;

    store_assert_locked(files->store);
    int err = load_acl(files, meta, inode->ino, ACL_ACCESS_NAME, &acl, &len);
    if (!err) {
        acl_set_mode(acl, len, inode->mode);
        err = meta_xattr_set(meta, inode->ino, ACL_ACCESS_NAME, acl, len);
    }
    free(acl);
    return err == -ENODATA ? 0 : err;
}
