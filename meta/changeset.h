/* The form of a changeset. SQLite trusts it, and can loop or read past the end of a bad one. */
#ifndef META_CHANGESET_H
#define META_CHANGESET_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

bool changeset_well_formed(const uint8_t *changes, size_t len);

#endif
