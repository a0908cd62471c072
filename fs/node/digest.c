/* Digests are stored, in the volume file and on the nodes. Changing this loses nothing, but makes
 * every directory look changed for as long as the volume file's sums are kept. */
#include "fs/node/digest.h"

#include "fs/base/util.h"

#include <endian.h>
#include <string.h>

uint64_t object_digest(const char *name, uint64_t bytes)
{
    size_t len = strlen(name);
    uint64_t digest = mix_u64(bytes + 1);

    for (size_t at = 0; at < len; at += sizeof digest) {
        uint64_t word = 0;

        memcpy(&word, name + at, min_u64(len - at, sizeof word));
        digest = mix_u64(digest ^ le64toh(word));
    }
    return digest;
}
