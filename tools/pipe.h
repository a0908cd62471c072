/* Standard output and input as the ends of a stream. Either may be a pipe, a file or a socket. */
#ifndef TOOLS_PIPE_H
#define TOOLS_PIPE_H

#include "fs/replica/stream.h"

struct stream_sink pipe_to_output(void); /* It logs why it fails. */

/* It fails with -EINTR once progress_interrupted says so. */
struct stream_source pipe_from_input(void);

#endif
