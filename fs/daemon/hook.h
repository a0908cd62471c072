/* The mount option on_event: runs PROGRAM EVENT VOLUME NODE for each event, in order. */
#ifndef FS_DAEMON_HOOK_H
#define FS_DAEMON_HOOK_H

#include "fs/heal/heal.h"

struct hook;

/* The strings must outlive it. */
int hook_open(const char *program, const char *volume, struct hook **out);

/* For heal_options.on_event, with the hook as its argument. */
void hook_notify(void *arg, enum heal_event event, const char *node);

/* Starts the program for what is still queued, and waits for none of it, since it may itself be
 * waiting for this daemon to end. Takes NULL. */
void hook_close(struct hook *hook);

#endif
