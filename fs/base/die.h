/* Giving up. It needs only the log, so the clock, locks and allocation can all use it. */
#ifndef FS_BASE_DIE_H
#define FS_BASE_DIE_H

/* Logs and aborts. To the volume that is a crash, which loses nothing acknowledged, and it is safer
 * than unwinding half an operation. For exhausted memory and for our own mistakes only. */
_Noreturn void die(const char *what);

#endif
