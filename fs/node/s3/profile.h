/* One profile, gathered from the two AWS files. A setting that we use is either understood, or
 * refused with its file and line: none is passed over in silence. */
#ifndef FS_NODE_S3_PROFILE_H
#define FS_NODE_S3_PROFILE_H

#include "fs/node/s3/ini.h"

enum profile_key {
    PROFILE_KEY_ID,
    PROFILE_SECRET,
    PROFILE_TOKEN,
    PROFILE_REGION,
    PROFILE_CA_BUNDLE,
    PROFILE_ADDRESSING,
    PROFILE_SERVICES,
    PROFILE_ENDPOINT,
    PROFILE_S3_ENDPOINT, /* Under "s3 =", in the profile or in its services section. */
    PROFILE_KEYS,
};

struct profile {
    const char *name;
    struct ini config, credentials;
    bool found;
    const struct ini_setting *settings[PROFILE_KEYS]; /* NULL where not set. */

    /* A line that looks meant to give this profile an endpoint, but does not, or NULL. */
    const struct ini_setting *stray_endpoint;
};

/* Errors are those of ini_read. Call profile_free either way. */
int profile_load(const char *config_path, const char *credentials_path, const char *name,
                 struct request *request, struct profile *out);
void profile_free(struct profile *profile);

#endif
