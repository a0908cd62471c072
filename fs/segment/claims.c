/* A claim is in two lists: its stream's and its chunk's. */
#include "fs/segment/claims.h"

#include "fs/base/util.h"

#include <stdlib.h>

struct claim {
    struct claims *owner;
    struct chunk *chunk;
    uint64_t until;
    struct claim *next_of_owner, *next_of_chunk;
};

void claims_add(struct claims *claims, struct chunks *chunks, struct chunk *chunk, uint64_t until)
{
    struct claim *claim = chunk->claims;

    while (claim && claim->owner != claims)
        claim = claim->next_of_chunk;
    if (claim) {
        claim->until = max_u64(claim->until, until);
        return;
    }
    claim = mem_zalloc(1, sizeof *claim);
    *claim = (struct claim){claims, chunk, until, claims->first, chunk->claims};
    claims->first = claim;
    claims->earliest = min_u64(claims->earliest, until);
    chunk->claims = claim;
    chunks_hold(chunks, chunk);
}

/* It has been taken out of its stream's list. */
static void free_claim(struct chunks *chunks, struct claim *claim)
{
    struct claim **at = &claim->chunk->claims;

    while (*at != claim)
        at = &(*at)->next_of_chunk;
    *at = claim->next_of_chunk;
    chunks_put(chunks, claim->chunk);
    free(claim);
}

void claims_release(struct claims *claims, struct chunks *chunks, uint64_t position)
{
    struct claim **at = &claims->first;

    if (position < claims->earliest)
        return;
    claims->earliest = UINT64_MAX;
    while (*at) {
        struct claim *claim = *at;

        if (claim->until <= position) {
            *at = claim->next_of_owner;
            free_claim(chunks, claim);
        } else {
            claims->earliest = min_u64(claims->earliest, claim->until);
            at = &claim->next_of_owner;
        }
    }
}

bool claims_are_awaited(const struct claims *claims)
{
    for (const struct claim *claim = claims->first; claim; claim = claim->next_of_owner)
        if (!chunk_has_arrived(claim->chunk))
            return true;
    return false;
}
