/* POSIX ACLs, in the form that Linux gives them as extended attributes. */
#ifndef FS_FILES_ACL_H
#define FS_FILES_ACL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define ACL_ACCESS_NAME "system.posix_acl_access"
#define ACL_DEFAULT_NAME "system.posix_acl_default"

/* Whether it is a header alone, which stands for no ACL. */
bool acl_is_empty(const uint8_t *acl, size_t len);

/* The others take only an ACL that has passed this. */
bool acl_is_valid(const uint8_t *acl, size_t len);

/* Whether it says more than a mode can. */
bool acl_is_extended(size_t len);

/* The nine permission bits that it shows in the mode. */
uint32_t acl_mode(const uint8_t *acl, size_t len);
void acl_set_mode(uint8_t *acl, size_t len, uint32_t mode);

#endif
