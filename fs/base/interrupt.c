#include "fs/base/interrupt.h"

static _Thread_local bool (*watched)(void *arg);
static _Thread_local void *watched_arg;

void interrupt_watch(bool (*requested)(void *arg), void *arg)
{
    watched = requested;
    watched_arg = arg;
}

bool interrupt_requested(void)
{
    return watched && watched(watched_arg);
}
