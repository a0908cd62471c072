/* Dropping a file's pages from the kernel's cache, which first writes those that are dirty.
 *
 * That may wait for other requests, and not even SIGKILL ends the wait. So it is done by threads of
 * its own, in such a way that a daemon that is killed meanwhile still dies: see pages.c. */
#ifndef FS_FUSE_PAGES_H
#define FS_FUSE_PAGES_H

#include <stdint.h>

/* The name under which this program must call pages_guard_main. */
#define PAGES_GUARD_NAME "piggyfs-guard"

struct pages;

/* Call it before any node is opened, for the reason that child_isolate has. */
int pages_open(struct pages **out);

/* Once mounted, and before any request is served. */
int pages_attach(struct pages *pages, int session_fd);

/* Returns once the range is dropped. -EINTR if interrupt_requested says so first. */
int pages_drop(struct pages *pages, uint64_t ino, uint64_t offset, uint64_t len);

/* The same, without waiting. */
void pages_drop_later(struct pages *pages, uint64_t ino, uint64_t offset, uint64_t len);

/* For a change that is about to be answered with a failure. The range is gone by the time that the
 * caller learns of it, unless the kernel takes too long; then it goes as soon as it can. */
void pages_drop_refused(struct pages *pages, uint64_t ino, uint64_t offset, uint64_t len);

/* Call while requests are still served, before they cease to be. Later drops fail, -ESHUTDOWN. */
void pages_wind_down(struct pages *pages);

/* The connection to the kernel lasts until this call. Takes NULL. */
void pages_close(struct pages *pages);

int pages_guard_main(void);

#endif
