#include "fs/base/log.h"

#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <syslog.h>

enum {
    LINE_BYTES = 6000
};

static _Atomic enum log_sink current_sink;
static _Thread_local void (*thread_tap)(void *arg, const char *line);
static _Thread_local void *thread_tap_arg;

void log_set_sink(enum log_sink sink)
{
    if (sink == LOG_TO_SYSLOG)
        openlog("piggyfs", LOG_PID, LOG_DAEMON);
    current_sink = sink;
}

void log_tap(void (*tap)(void *arg, const char *line), void *arg)
{
    thread_tap = tap;
    thread_tap_arg = arg;
}

static size_t add_escaped(char *line, size_t len, const char *text)
{
    static const char digits[] = "0123456789abcdef";

    for (; *text && len + 5 < LINE_BYTES; text++) {
        unsigned char c = (unsigned char)*text;
        if (c >= 0x20 && c != 0x7f) {
            line[len++] = *text;
            continue;
        }
        line[len++] = '\\';
        line[len++] = 'x';
        line[len++] = digits[c >> 4];
        line[len++] = digits[c & 15];
    }
    line[len] = '\0';
    return len;
}

static void emit(int priority, int err, const char *format, va_list args)
{
    char raw[LINE_BYTES], line[LINE_BYTES];

    size_t len = add_escaped(line, 0, priority == LOG_WARNING ? "warning: " : "");
    len = add_escaped(line, len, vsnprintf(raw, sizeof raw, format, args) < 0 ? format : raw);
    if (err)
        add_escaped(line, add_escaped(line, len, ": "), strerror_r(-err, raw, sizeof raw));

    if (thread_tap)
        thread_tap(thread_tap_arg, line);
    if (current_sink == LOG_TO_SYSLOG)
        syslog(priority, "%s", line);
    else if (current_sink == LOG_TO_STDERR)
        (void)fprintf(stderr, "piggyfs: %s\n", line);
}

#define EMIT(priority, err, format)                                                                \
    do {                                                                                           \
        va_list args;                                                                              \
        va_start(args, format);                                                                    \
        emit(priority, err, format, args);                                                         \
        va_end(args);                                                                              \
    } while (0)

void log_info(const char *format, ...)
{
    EMIT(LOG_INFO, 0, format);
}

void log_warn(const char *format, ...)
{
    EMIT(LOG_WARNING, 0, format);
}

void log_error(const char *format, ...)
{
    EMIT(LOG_ERR, 0, format);
}

int log_fail(int err, const char *format, ...)
{
    EMIT(LOG_ERR, 0, format);
    return err;
}

int log_errno(int err, const char *format, ...)
{
    EMIT(LOG_ERR, err, format);
    return err;
}
