/* What goes over the control socket, to and from bytes. Nothing here does I/O or logs.
 *
 * The daemon sends a hello, the client one command, and the daemon any number of lines, paths,
 * changes, bytes and progress reports and then one result. A message starts with its type, in a
 * byte. Integers are 8 bytes, little-endian; a text is its length and then its bytes, with no NUL.
 */
#ifndef FS_CONTROL_MESSAGE_H
#define FS_CONTROL_MESSAGE_H

#include "fs/base/bytes.h"
#include "fs/control/batch.h"
#include "fs/control/command.h"

/* A daemon of an earlier version may still be running after an upgrade, and is understood. */
#define MESSAGE_VERSION 3

/* The longest command that a daemon reads: a path of full length for each node, and some more. */
#define MESSAGE_COMMAND_MAX_BYTES (STORE_MAX_NODES * 4200)

/* The values of both enums are on the wire. */
enum message_type {
    MESSAGE_HELLO,
    MESSAGE_COMMAND,
    MESSAGE_LINE, /* What the daemon logged on behalf of the command. */
    MESSAGE_PROGRESS,
    MESSAGE_RESULT_1, /* From a daemon of version 1. It lacks some fields. */
    MESSAGE_RESULT_2, /* Likewise, of version 2. */
    MESSAGE_RESULT,
    MESSAGE_PATHS,   /* Some of the answer to COMMAND_LIST_LOST. */
    MESSAGE_CHANGES, /* Some of the answer to COMMAND_SNAPSHOT_DIFF. */
    MESSAGE_BYTES,   /* Some of the answer to COMMAND_SEND. */
};

/* What the daemon is doing, as its hello says. */
enum message_phase {
    MESSAGE_STARTING,
    MESSAGE_SERVING,
    MESSAGE_CLOSING,
    MESSAGE_DENIED, /* To this user. */
};

struct message {
    enum message_type type;
    int err;                  /* Of a result: 0 or a negative errno. */
    char *text;               /* A hello's mount point, a line, or what the progress is of. */
    unsigned version;         /* Of a hello, whose layout is the same in every version. */
    enum message_phase phase; /* Of a hello. */
    uint64_t done, total;     /* Of progress. */
    struct heal_paths paths;
    struct batch changes;
    uint8_t *bytes;
    size_t byte_count;
    struct command command;
    struct result result;
};

/* Append it to `out`. */
void message_encode(const struct message *message, struct writer *out);

/* Any bytes may be given. -EBADMSG unless they are exactly one well-formed message, in which case a
 * command has the locations that its kind needs, none of them relative. After a failure `out` is
 * zeroed. */
int message_decode(const uint8_t *data, size_t len, struct message *out);

/* Of a decoded one. Leaves it zeroed. */
void message_free(struct message *message);

#endif
