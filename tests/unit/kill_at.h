/* Killing a process at one of its calls. Every call that changes a node or a name beside the volume
 * file is counted, and every sync. SQLite's writes are not: a kill among those leaves one of its
 * commits or the one before. Link with KILL_AT_WRAPS. */
#ifndef TESTS_UNIT_KILL_AT_H
#define TESTS_UNIT_KILL_AT_H

#include <stdbool.h>

extern unsigned kill_at_calls; /* So far. A test may reset it. */

/* May be NULL. Is asked before a name on a node is replaced, and returns 0 or the error to give. */
extern int (*kill_at_before_rename)(const char *to);

/* Run `work` in a child that dies at that call, from 1 up. False if it has fewer calls, and so has
 * run to its end, in which case it must have returned 0. */
bool kill_at(unsigned call, int (*work)(void));

#endif
