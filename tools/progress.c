#include "tools/progress.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "tools/units.h"

#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum {
    BAR_CELLS = 24,
    REDRAW_MS = 100,
    FIRST_LINE_MS = 5000,
    NEXT_LINE_MS = 60000,
    ESTIMATE_AFTER_MS = 500,
};

static atomic_bool interrupted;

static struct {
    struct mutex lock;
    bool terminal, drawn;
    char phase[128];
    uint64_t began_ms, began_done; /* Of the phase, which may have been resumed. */
    uint64_t next_ms;
} meter = {.lock = MUTEX_INITIALIZER(LOCK_PROGRESS)};

uint64_t progress_estimate(uint64_t elapsed_ms, uint64_t gained, uint64_t left)
{
    if (elapsed_ms < ESTIMATE_AFTER_MS || !gained)
        return UINT64_MAX;
    double seconds = (double)left / (double)gained * (double)elapsed_ms / 1000;
    return seconds < UINT32_MAX ? (uint64_t)(seconds + 0.999) : UINT64_MAX;
}

static void draw(uint64_t now, uint64_t done, uint64_t total)
{
    double part = (double)done / (double)total;
    uint64_t left = progress_estimate(now - meter.began_ms, done - meter.began_done, total - done);
    char estimate[48] = "", bar[BAR_CELLS + 1] = "", line[256];
    struct winsize window;

    if (left != UINT64_MAX)
        (void)snprintf(estimate, sizeof estimate, ", %s left", units_duration(left).text);
    if (!meter.terminal) {
        fprintf(stderr, "piggyfs: %s: %d%%%s\n", meter.phase, (int)(100 * part), estimate);
        return;
    }
    memset(bar, '-', BAR_CELLS);
    memset(bar, '#', (size_t)(part * BAR_CELLS));
    (void)snprintf(line, sizeof line, "%s [%s] %d%%%s", meter.phase, bar, (int)(100 * part),
                   estimate);
    int columns = !ioctl(STDERR_FILENO, TIOCGWINSZ, &window) && window.ws_col ? window.ws_col : 80;
    fprintf(stderr, "%.*s\033[K\r", columns - 1, line);
    meter.drawn = true;
}

static bool report(void *arg, const char *phase, uint64_t done, uint64_t total)
{
    uint64_t now = clock_ms();

    (void)arg;
    done = min_u64(done, total);
    mutex_lock(&meter.lock);
    if (strncmp(phase, meter.phase, sizeof meter.phase - 1) != 0 || done < meter.began_done) {
        (void)snprintf(meter.phase, sizeof meter.phase, "%s", phase);
        meter.began_ms = now;
        meter.began_done = done;
    }
    if (total && now >= meter.next_ms) {
        meter.next_ms = now + (meter.terminal ? REDRAW_MS : NEXT_LINE_MS);
        draw(now, done, total);
    }
    mutex_unlock(&meter.lock);
    return !interrupted;
}

static void erase(void *arg, const char *line)
{
    (void)arg;
    (void)line;
    mutex_lock(&meter.lock);
    if (meter.drawn)
        fputs("\033[K", stderr);
    meter.drawn = false;
    mutex_unlock(&meter.lock);
}

static void note_interrupt(int number)
{
    (void)number;
    interrupted = true;
}

void progress_catch_interrupts(void)
{
    const struct sigaction once = {.sa_handler = note_interrupt,
                                   .sa_flags = (int)(SA_RESETHAND | SA_RESTART)};

    if (sigaction(SIGINT, &once, NULL) || sigaction(SIGTERM, &once, NULL))
        die("cannot catch signals");
}

bool progress_interrupted(void)
{
    return interrupted;
}

const struct heal_progress *progress_begin(void)
{
    static const struct heal_progress progress = {.report = report};

    meter.terminal = isatty(STDERR_FILENO);
    meter.next_ms = clock_ms() + (meter.terminal ? 0 : FIRST_LINE_MS);
    meter.phase[0] = '\0';
    progress_catch_interrupts();
    log_tap(erase, NULL);
    return &progress;
}

void progress_end(void)
{
    log_tap(NULL, NULL);
    erase(NULL, NULL);
}
