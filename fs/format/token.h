/* The text with which a sender is told where a receive has stopped. */
#ifndef FS_FORMAT_TOKEN_H
#define FS_FORMAT_TOKEN_H

#include "meta/receiving.h"

#define TOKEN_BYTES 107 /* With its NUL. */

void token_write(const struct meta_stream_place *place, char out[TOKEN_BYTES]);

/* False if it is none, as when a character has been lost or changed. */
bool token_read(const char *text, struct meta_stream_place *out);

#endif
