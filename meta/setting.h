/* A volume's settings, as texts by name. What they may be is for fs/format/setting.h to say. */
#ifndef META_SETTING_H
#define META_SETTING_H

#include "meta/meta.h"

/* Copies the value and a NUL. -ENOENT if it was never set, as in format 1. -EBADMSG if it is no
 * text that fits. */
int meta_setting_get(struct meta *meta, const char *name, char *value, size_t size);

/* Needs format 2. */
int meta_setting_set(struct meta *meta, const char *name, const char *value);

#endif
