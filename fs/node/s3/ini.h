/* The syntax of ~/.aws/config and ~/.aws/credentials. The AWS tools read them with Python's
 * configparser, and so does this, with these differences:
 *
 * - Where they stop though the meaning is plain, this goes on: a byte order mark, UTF-16, a section
 *   or a setting that is repeated, and `name: value` in an indented block.
 * - Where they would take a heading for part of a value, this stops.
 */
#ifndef FS_NODE_S3_INI_H
#define FS_NODE_S3_INI_H

#include "fs/node/backend.h"

struct ini_section {
    char *heading; /* What stands between the brackets. */
    unsigned line;
};

struct ini_setting {
    const char *heading; /* Of its section. */
    char *key;           /* In lower case. One that is indented under "s3 =" is like "s3.name". */
    char *value;
    const char *path;
    unsigned line;

    /* Unless 0, the line of another setting, of whose value the AWS tools make this one a part. */
    unsigned continues_line;
    unsigned continued_on_line; /* The other way round. */
};

struct ini {
    char *path;
    bool missing;
    struct ini_section *sections;
    struct ini_setting *settings; /* In the order of the file. */
    size_t section_count, setting_count;
};

/* A missing file reads as an empty one. Fails with -ENODEV, or with the errno of a shortage on this
 * machine. The cause names the file and the line, and quotes nothing. Call ini_free either way. */
int ini_read(const char *path, struct request *request, struct ini *out);
void ini_free(struct ini *ini); /* Wipes the values. */

/* Record what is wrong with a line, and return -ENODEV. */
int ini_fail(struct request *request, const char *path, unsigned line, const char *what);

#endif
