/* What the tests of encryption share, beside store_fixture.h. */
#ifndef TESTS_UNIT_KEY_FIXTURE_H
#define TESTS_UNIT_KEY_FIXTURE_H

#include "fs/base/bytes.h"
#include "tests/unit/store_fixture.h"

/* As if by --key-file; NULL for none. The text outlives its use. */
void offer_passphrase(const char *text);
void type_passphrase(const char *text); /* As when it has been asked for. */

/* As make_volume, under the passphrase "right", which stays offered. */
void make_encrypted_volume(unsigned nodes, unsigned k, unsigned r);

struct writer load_file(const char *path); /* The caller frees its data. */
void overwrite_file(const char *path, off_t offset, const void *data, size_t len);
void copy_file(const char *from, const char *to);

#endif
