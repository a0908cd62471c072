#include "fs/crypt/supply.h"

#include "fs/base/log.h"

#include <errno.h>

static struct supply source;
static struct passphrase *fetched;

void supply_set(struct supply supply)
{
    supply_forget();
    source = supply;
}

bool supply_is_offered(void)
{
    return source.offered || fetched;
}

int supply_get(const char *volume, struct passphrase **out)
{
    if (!source.fetch)
        return log_fail(-ENOKEY, "%s needs a passphrase, and none was given", volume);

    /* Whatever the cause was, it must not pass for something that is wrong with the volume. */
    if (!fetched && source.fetch(volume, &fetched) != 0)
        return -ENOKEY;
    *out = fetched;
    return 0;
}

void supply_forget(void)
{
    passphrase_free(fetched);
    fetched = NULL;
}
