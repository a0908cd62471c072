/* Reading and changing a volume's settings. Unless they say otherwise, call these without the lock.
 * They log why they fail. */
#ifndef FS_STORE_SETTINGS_H
#define FS_STORE_SETTINGS_H

#include "fs/format/setting.h"
#include "fs/store/store.h"

/* Every value is one that setting_parse takes. A stored one that it does not take, such as a later
 * release's, counts as not set. No disk is woken but the volume file's. */
int store_get_settings(struct store *store, struct settings *out);

/* All or nothing, durable on return, and allowed on a full volume. -EINVAL if a value is malformed,
 * and -EOPNOTSUPP on format 1. */
int store_change_settings(struct store *store, const struct settings *changes);

/* Locked. Have what is written from now on follow the settings in the rows. Opening calls it. */
int store_apply_settings(struct store *store);

#endif
