/* Finding out which members are there, as often as each can bear. */
#ifndef FS_MEMBERS_WATCH_H
#define FS_MEMBERS_WATCH_H

#include "fs/members/table.h"

/* How long a brief round may spend on listing the locations that are down. */
#define PROBE_BRIEF_MS 500

enum probe_scope {
    PROBE_DUE,     /* Those whose interval of polling has passed. */
    PROBE_ALL,     /* All that are not offline. */
    PROBE_BRIEFLY, /* All, but for those that are down and have hung, or take long to list. */
};

/* With `admin` held. Probe members, and bring up any that are back. Fails as search_for_members. */
int watch_probe(struct members *members, enum probe_scope scope);

/* Probe only the members that are up. This one does not need `admin`. */
void members_probe_those_up(struct members *members);

/* Probe members, and bring up any that are back. */
void members_probe(struct members *members, enum probe_scope scope);

/* The same, but while another thread is busy with the locations that are down, which can take
 * minutes, only the members that are up are probed. */
void members_probe_promptly(struct members *members, enum probe_scope scope);

#endif
