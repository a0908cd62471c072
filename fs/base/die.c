#include "fs/base/die.h"

#include "fs/base/log.h"

#include <stdlib.h>

void die(const char *what)
{
    log_error("cannot go on: %s", what);
    abort();
}
