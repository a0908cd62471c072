#include "meta/sharing.h"

#include "meta/private.h"

void meta_share(struct meta *meta, const struct meta_sharing *sharing)
{
    meta->sharing = sharing;
}

void sharing_lend(struct meta *meta)
{
    if (meta->sharing)
        meta->sharing->lend(meta->sharing->arg);
}

void sharing_take_back(struct meta *meta)
{
    if (meta->sharing)
        meta->sharing->take_back(meta->sharing->arg);
}

void sharing_give_way(struct meta *meta)
{
    if (meta->sharing)
        meta->sharing->give_way(meta->sharing->arg);
}
