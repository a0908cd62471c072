/* Writes and reads the text of a lease. After a crash, the next mount on the same machine can
 * tell from it that the holder has ended, and need not wait for the lease to expire. */
#include "fs/node/s3/holder.h"

#include "fs/base/bytes.h"
#include "fs/base/rng.h"
#include "fs/base/util.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static const char *const names[HOLDER_FIELDS] = {"host", "machine", "boot",  "namespace",
                                                 "pid",  "started", "token", "seconds"};

/* Up to the first space or control character. */
static void copy_word(char word[HOLDER_WORD_BYTES], const char *text, size_t len)
{
    size_t i = 0;

    for (; i < len && i < HOLDER_WORD_BYTES - 1 && isgraph((unsigned char)text[i]); i++)
        word[i] = text[i];
    word[i] = '\0';
}

/* The first line of a file; "" if it cannot be read. */
static void read_line(const char *path, char *line, int size)
{
    FILE *file = fopen(path, "re");

    if (!file || !fgets(line, size, file))
        line[0] = '\0';
    if (file)
        fclose(file);
}

/* Field `number` of proc(5)'s stat file, from the third on; "" if it cannot be read. */
static void process_field(long pid, unsigned number, char word[HOLDER_WORD_BYTES])
{
    char path[64], line[1024];

    snprintf(path, sizeof path, "/proc/%ld/stat", pid);
    read_line(path, line, sizeof line);

    const char *at = strrchr(line, ')');
    for (unsigned i = 2; at && i < number; i++)
        at = strchr(at + 1, ' ');
    copy_word(word, at ? at + 1 : "", HOLDER_WORD_BYTES);
}

/* Numbers of fields in /proc/PID/stat. */
enum {
    STAT_STATE = 3,
    STAT_THREADS = 20,
    STAT_STARTED = 22
};

void holder_identify(struct holder *self, unsigned seconds)
{
    char line[HOST_NAME_MAX + 1] = "";
    struct stat st;

    *self = (struct holder){0};
    if (!gethostname(line, sizeof line))
        copy_word(self->words[HOLDER_HOST], line, sizeof line);
    read_line("/etc/machine-id", line, sizeof line);
    if (strspn(line, "0123456789abcdef") == 32)
        snprintf(self->words[HOLDER_MACHINE], HOLDER_WORD_BYTES, "%08" PRIx32, crc32c(0, line, 32));
    read_line("/proc/sys/kernel/random/boot_id", line, sizeof line);
    copy_word(self->words[HOLDER_BOOT], line, sizeof line);
    if (!stat("/proc/self/ns/pid", &st))
        snprintf(self->words[HOLDER_NAMESPACE], HOLDER_WORD_BYTES, "%ju", (uintmax_t)st.st_ino);
    snprintf(self->words[HOLDER_PID], HOLDER_WORD_BYTES, "%ld", (long)getpid());
    process_field(getpid(), STAT_STARTED, self->words[HOLDER_STARTED]);
    snprintf(self->words[HOLDER_TOKEN], HOLDER_WORD_BYTES, "%016" PRIx64, rng_u64());
    snprintf(self->words[HOLDER_SECONDS], HOLDER_WORD_BYTES, "%u", seconds);
}

char *holder_format(const struct holder *holder)
{
    char text[HOLDER_FIELDS * 2 * HOLDER_WORD_BYTES], *end = text;

    for (size_t i = 0; i < HOLDER_FIELDS; i++)
        end = stpcpy(stpcpy(stpcpy(stpcpy(end, names[i]), " "), holder->words[i]), "\n");
    return mem_printf("%snonce %016" PRIx64 "\n", text, rng_u64());
}

void holder_parse(const void *text, size_t len, struct holder *out)
{
    *out = (struct holder){0};
    const char *line = text;
    while (len > 0) {
        const char *end = memchr(line, '\n', len);
        if (!end)
            break;

        size_t line_len = (size_t)(end - line);

        for (size_t i = 0; i < HOLDER_FIELDS; i++) {
            size_t skip = strlen(names[i]);

            if (line_len > skip && !memcmp(line, names[i], skip) && line[skip] == ' ')
                copy_word(out->words[i], line + skip + 1, line_len - skip - 1);
        }
        len -= line_len + 1;
        line = end + 1;
    }
}

static bool known_and_equal(const struct holder *a, const struct holder *b, enum holder_field field)
{
    return a->words[field][0] && !strcmp(a->words[field], b->words[field]);
}

/* It has ended if no process has its id, if one that started at another time has it, or if it is
 * a zombie with no other thread left. */
static bool process_has_ended(const struct holder *holder)
{
    char started[HOLDER_WORD_BYTES], state[HOLDER_WORD_BYTES], threads[HOLDER_WORD_BYTES];
    long pid = strtol(holder->words[HOLDER_PID], NULL, 10);

    if (pid <= 0 || pid > INT_MAX)
        return false;
    process_field(pid, STAT_STARTED, started);
    process_field(pid, STAT_STATE, state);
    process_field(pid, STAT_THREADS, threads);
    if (kill((pid_t)pid, 0) && errno == ESRCH)
        return true;
    if (started[0] && holder->words[HOLDER_STARTED][0] &&
        strcmp(started, holder->words[HOLDER_STARTED]) != 0)
        return true;
    return !strcmp(state, "Z") && !strcmp(threads, "1");
}

bool holder_is_dead(const struct holder *holder, const struct holder *self)
{
    if (known_and_equal(holder, self, HOLDER_BOOT))
        return known_and_equal(holder, self, HOLDER_NAMESPACE) && process_has_ended(holder);

    /* This machine has been restarted. The name too must match: clones often share an id. */
    return holder->words[HOLDER_BOOT][0] && self->words[HOLDER_BOOT][0] &&
           known_and_equal(holder, self, HOLDER_MACHINE) &&
           known_and_equal(holder, self, HOLDER_HOST);
}
