/* Messages for people. Control characters are escaped, so a file's name cannot forge a line. */
#ifndef FS_BASE_LOG_H
#define FS_BASE_LOG_H

#include <stdbool.h>
#include <stdint.h>

enum log_sink {
    LOG_TO_STDERR, /* The default. */
    LOG_TO_SYSLOG,
    LOG_TO_NOWHERE,
};

void log_set_sink(enum log_sink sink);

void log_info(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_warn(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_error(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Log an error and return err, a negative errno. log_errno adds ": " and what err means. */
int log_fail(int err, const char *format, ...) __attribute__((format(printf, 2, 3)));
int log_errno(int err, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* For a message that could come in floods: true at first, and then once in each `interval_ms`.
 * *logged_ms starts at 0. */
bool log_is_due(_Atomic uint64_t *logged_ms, uint64_t interval_ms);

/* Also pass this thread's messages to `tap`, until it is called again with NULL. That is how the
 * daemon tells a command why it failed. The tap must not log or block for long. */
void log_tap(void (*tap)(void *arg, const char *line), void *arg);

#endif
