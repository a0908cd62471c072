/* Finding out which members are there, as often as each can bear. */
#ifndef FS_STORE_WATCH_H
#define FS_STORE_WATCH_H

#include "fs/store/volume.h"

#define WATCH_BRIEF_MS 500

enum watch_scope {
    WATCH_DUE,
    WATCH_ALL,
    WATCH_BRIEFLY, /* All, but for those that are down and have hung, or take long to list. */
};

/* With `admin` held. Probe members, and bring up any that are back. Fails as attach_look_for. */
int watch_members(struct store *store, enum watch_scope scope);

/* Probe only the members that are up. This one does not need `admin`. */
void watch_those_up(struct store *store);

#endif
