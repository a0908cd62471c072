/* The demo runs the real commands, and prints each before it does. */
#include "fs/base/child.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/mounts.h"
#include "fs/base/util.h"
#include "fs/fuse/session.h"
#include "tools/cli.h"
#include "tools/progress.h"
#include "tools/report.h"
#include "tools/sample.h"
#include "tools/units.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define MOST_BYTES (256 * MIB)
#define LEAST_BYTES (16 * MIB)
#define VOLUME "demo.db"
#define MOUNT_POINT "mnt"
#define RUN(demo, code, ...) run(demo, code, (const char *[]){__VA_ARGS__, NULL})

enum {
    POLL_MS = 100,
    REPAIR_LIMIT_MS = 300000,
};

struct demo {
    char program[PATH_MAX];
    char scratch[PATH_MAX]; /* Our working directory. */
    struct volume volume;
    struct sample sample;
    struct heal_repair_counts repair;
    uint64_t kernel_read_bytes; /* 0 where the kernel counts none, as on tmpfs. */
    unsigned step;
};

static void announce_step(struct demo *demo, const char *text)
{
    printf("\n%u. %s\n", ++demo->step, text);
}

static int run(const struct demo *demo, int wanted, const char **argv)
{
    const char *name = argv[0];

    if (progress_interrupted())
        return -ECANCELED;
    fputs("$", stdout);
    for (const char **word = argv; *word; word++)
        printf(" %s", *word);
    putchar('\n');

    if (!strcmp(name, "piggyfs"))
        argv[0] = demo->program;
    int code = child_run(argv);
    if (code < 0)
        return code;
    return code == wanted ? 0 : log_fail(-EIO, "%s exited %d, not %d", name, code, wanted);
}

/* What the kernel has fetched from storage for a process, or 0 if it does not say. */
static uint64_t device_reads(pid_t pid)
{
    static const char key[] = "read_bytes: ";
    char *path = mem_printf("/proc/%d/io", (int)pid), line[128];
    FILE *counts = fopen(path, "re");
    uint64_t bytes = 0;

    while (counts && fgets(line, sizeof line, counts))
        if (!strncmp(line, key, strlen(key)))
            bytes = strtoull(line + strlen(key), NULL, 10);
    if (counts)
        (void)fclose(counts);
    free(path);
    return bytes;
}

static int ask_status(struct demo *demo, enum heal_state *state)
{
    struct result result = {0};

    int err = volume_ask(&demo->volume, &(struct command){.kind = COMMAND_STATUS}, &result);
    *state = result.status.state;
    demo->repair = result.status.repair;
    result_free(&result);
    return err || demo->volume.pid ? err : log_fail(-ESRCH, "the daemon has gone");
}

static int await_repair(struct demo *demo)
{
    const struct heal_progress *progress = progress_begin();
    uint64_t began = clock_ms(), most = 0;
    enum heal_state state;

    int err = ask_status(demo, &state);
    while (!err && state != HEAL_HEALTHY) {
        most = max_u64(most, demo->repair.pending_shards);
        if (!progress->report(progress->arg, "repairing", most - demo->repair.pending_shards, most))
            err = -ECANCELED;
        else if (state == HEAL_FAILED || clock_ms() - began > REPAIR_LIMIT_MS)
            err = log_fail(-EIO, "the volume did not heal: it is %s", report_states[state]);
        if (err)
            break;
        clock_sleep_ms(POLL_MS);
        err = ask_status(demo, &state);
    }
    progress_end();
    if (!err)
        printf("Healthy again after %.1f s, with no command given.\n",
               (double)(clock_ms() - began) / 1000);
    return err;
}

static int verify(struct demo *demo)
{
    int err = sample_verify(&demo->sample, MOUNT_POINT, progress_begin());

    progress_end();
    if (!err)
        printf("All %zu files match their originals, byte for byte.\n", demo->sample.files.count);
    return err;
}

static int make_and_fill(struct demo *demo, uint64_t bytes)
{
    announce_step(demo, "Make a volume on six directories, which stand in for six disks.");
    int err = RUN(demo, 0, "piggyfs", "create", VOLUME, "disk1", "disk2", "disk3", "disk4", "disk5",
                  "disk6");
    if (!err)
        err = RUN(demo, 0, "piggyfs", "mount", VOLUME, MOUNT_POINT);
    if (err)
        return err;

    announce_step(demo, "Copy some of this machine's files into it.");
    err = sample_copy(&demo->sample, MOUNT_POINT, bytes, progress_begin());
    progress_end();
    if (err)
        return err;
    printf("Copied %zu files from /usr, %s in all. Mounting afresh leaves nothing in memory.\n",
           demo->sample.files.count, units_size(demo->sample.bytes).text);
    err = RUN(demo, 0, "piggyfs", "unmount", MOUNT_POINT);
    return err ? err : RUN(demo, 0, "piggyfs", "mount", VOLUME, MOUNT_POINT);
}

static int lose_a_disk(struct demo *demo)
{
    enum heal_state state;

    int err = volume_find(VOLUME, &demo->volume);
    if (!err)
        err = ask_status(demo, &state);
    if (err)
        return err;
    uint64_t before = device_reads(demo->volume.pid);

    announce_step(demo, "Delete a disk while it is mounted, and watch it heal.");
    err = RUN(demo, 0, "rm", "-rf", "disk2");
    if (!err)
        err = await_repair(demo);
    demo->kernel_read_bytes = sub_or_0(device_reads(demo->volume.pid), before);
    return err ? err : RUN(demo, 0, "piggyfs", "status", MOUNT_POINT);
}

static int lose_two_more(struct demo *demo)
{
    announce_step(demo, "Delete two other disks, so that reading depends on the rebuilt one.");
    int err = RUN(demo, 0, "piggyfs", "unmount", MOUNT_POINT);
    if (!err)
        err = RUN(demo, 0, "rm", "-rf", "disk1", "disk5");
    if (!err)
        err = RUN(demo, 0, "piggyfs", "mount", "-o", "ro", VOLUME, MOUNT_POINT);
    if (!err)
        err = verify(demo);
    return err ? err : RUN(demo, 0, "piggyfs", "unmount", MOUNT_POINT);
}

static void print_bar(const char *name, uint64_t bytes, uint64_t whole)
{
    static const char cells[] = "########################################";
    double part = (double)bytes / (double)whole;

    printf("  %-13s %-*.*s %9s  %3.0f%%\n", name, (int)strlen(cells),
           (int)(part * (double)strlen(cells)), cells, units_size(bytes).text, 100 * part);
}

static int print_reads(struct demo *demo)
{
    const struct heal_repair_counts *repair = &demo->repair;
    bool by_kernel = demo->kernel_read_bytes >= repair->read_bytes / 2;

    if (!repair->rs_read_bytes)
        return log_fail(-EIO, "the daemon reports that nothing was rebuilt");
    printf("\nRead from the other disks to rebuild %s, by %s:\n",
           units_size(repair->rebuilt_bytes).text,
           by_kernel ? "the kernel's count" : "the daemon's count (the kernel has none here)");
    print_bar("Reed-Solomon", repair->rs_read_bytes, repair->rs_read_bytes);
    print_bar("piggyfs", by_kernel ? demo->kernel_read_bytes : repair->read_bytes,
              repair->rs_read_bytes);
    return 0;
}

static int run_steps(struct demo *demo)
{
    struct statvfs disk;

    if (chdir(demo->scratch) || mkdir(MOUNT_POINT, 0700) || statvfs(".", &disk))
        return log_errno(-errno, "cannot work in %s", demo->scratch);
    uint64_t bytes = min_u64(MOST_BYTES, (uint64_t)disk.f_bavail * disk.f_frsize / 8);
    if (bytes < LEAST_BYTES)
        return log_fail(-ENOSPC, "the demo needs %s free for %s: give it another directory",
                        units_size(8 * LEAST_BYTES).text, demo->scratch);
    int err = session_prepare(&(struct session_options){.dir = MOUNT_POINT});
    if (err)
        return err;

    printf("Working in %s, which is removed afterwards.\n", demo->scratch);
    err = make_and_fill(demo, bytes);
    if (!err)
        err = lose_a_disk(demo);
    return err ? err : lose_two_more(demo);
}

static int clean_up(const struct demo *demo)
{
    char *dir = mem_printf("%s/" MOUNT_POINT, demo->scratch);
    struct mount mount;

    if (!mounts_on(dir, &mount))
        (void)child_run((const char *[]){demo->program, "unmount", dir, NULL});
    bool failed = !mounts_on(dir, &mount) ||
                  child_run((const char *[]){"rm", "-rf", "--", demo->scratch, NULL});
    free(dir);
    return failed ? log_fail(-EBUSY, "cannot clean up: unmount and remove %s", demo->scratch) : 0;
}

static int run_in(struct demo *demo, const char *parent)
{
    char *pattern = mem_printf("%s/piggyfs-demo.XXXXXX", parent);

    int err = mkdtemp(pattern) && realpath(pattern, demo->scratch) ? 0 : -errno;
    free(pattern);
    if (err)
        return log_errno(err, "cannot make a scratch directory in %s", parent);
    err = run_steps(demo);
    int clean_err = clean_up(demo);
    if (progress_interrupted())
        log_info("the demo was interrupted");
    if (err)
        return err;
    if (clean_err)
        return clean_err;
    return print_reads(demo);
}

int cmd_demo(int argc, char **argv)
{
    const struct cli_command syntax = {
        "demo",
        "[DIR]",
        "Make a volume, copy real files in, delete a node, watch the repair, verify every\n"
        "file and report what the repair read. It works in a new directory inside DIR\n"
        "($TMPDIR, or /var/tmp), and removes that afterwards.\n",
        0,
        1,
        NULL};
    struct cli_operands operands;
    struct demo demo = {0};
    char made[PATH_MAX] = "";

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code != CLI_RUN)
        return code;
    const char *parent = operands.count ? operands.at[0] : getenv("TMPDIR");
    if (!parent || !*parent)
        parent = "/var/tmp";

    /* The commands write to the same stream. A closed pipe must not keep us from cleaning up. */
    if (setvbuf(stdout, NULL, _IOLBF, 0) || signal(SIGPIPE, SIG_IGN) == SIG_ERR ||
        !realpath("/proc/self/exe", demo.program) ||
        (!mkdir(parent, 0777) && !realpath(parent, made))) {
        log_errno(-errno, "cannot start the demo");
        return CLI_FAILED;
    }
    progress_catch_interrupts();
    int err = run_in(&demo, parent);
    if (*made)
        (void)rmdir(made); /* Someone else may have put something there meanwhile. */
    heal_paths_free(&demo.sample.files);
    return err ? CLI_FAILED : CLI_OK;
}
