/* A passphrase is read straight into secret memory, and never through stdio's buffers. */
#include "tools/ask.h"

#include "fs/base/child.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/crypt/secret.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <termios.h>
#include <unistd.h>

#define TERMINAL "/dev/tty"
#define AGENT "systemd-ask-password"

/* The longest passphrase, its newline, and one byte that shows it to be too long. */
#define READ_BYTES_MAX (PASSPHRASE_BYTES_MAX + 2)

enum extent {
    UNTIL_THE_END,
    ONE_LINE, /* Of a terminal, which gives no more than that at a time. */
};

/* Returns a negative errno with no message: -ENODATA if it is empty, -EFBIG if it is too long. */
static int read_passphrase(int fd, enum extent extent, struct passphrase **out)
{
    char *bytes = secret_new(READ_BYTES_MAX);
    size_t len = 0;
    int err = 0;

    while (len < READ_BYTES_MAX) {
        ssize_t got = TEMP_FAILURE_RETRY(read(fd, bytes + len, READ_BYTES_MAX - len));
        if (got < 0)
            err = -errno;
        if (got <= 0)
            break;
        len += (size_t)got;
        if (extent == ONE_LINE && bytes[len - 1] == '\n')
            break;
    }
    if (len > 0 && bytes[len - 1] == '\n')
        len--;
    if (!err && len == 0)
        err = -ENODATA;
    if (!err && len > PASSPHRASE_BYTES_MAX)
        err = -EFBIG;
    if (!err)
        *out = passphrase_new(bytes, len);
    secret_free(bytes);
    return err;
}

static int log_read_failure(int err, const char *source)
{
    if (err == -ENODATA)
        return log_fail(err, "the passphrase from %s is empty", source);
    if (err == -EFBIG)
        return log_fail(err, "the passphrase from %s is longer than 1 MiB", source);
    return err ? log_errno(err, "cannot read a passphrase from %s", source) : 0;
}

int ask_file(const char *path, struct passphrase **out)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    if (fd < 0)
        return log_read_failure(-errno, path);

    int err = read_passphrase(fd, UNTIL_THE_END, out);
    close(fd);
    return log_read_failure(err, path);
}

static int open_terminal(void)
{
    return open(TERMINAL, O_RDWR | O_CLOEXEC | O_NOCTTY);
}

bool ask_has_terminal(void)
{
    int fd = open_terminal();

    if (fd >= 0)
        close(fd);
    return fd >= 0;
}

static const int ending_signals[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT};

/* For the signal handler. */
static struct {
    int fd;
    struct termios before;
} terminal;

/* Nothing has been changed by the time that a passphrase is asked for, so the process may end. */
static void show_input_and_end(int number)
{
    (void)tcsetattr(terminal.fd, TCSAFLUSH, &terminal.before);
    (void)raise(number); /* SA_RESETHAND has made it fatal. */
}

static void catch_signals(struct sigaction before[])
{
    const struct sigaction ours = {.sa_handler = show_input_and_end, .sa_flags = (int)SA_RESETHAND};

    for (size_t i = 0; i < COUNT_OF(ending_signals); i++) {
        if (sigaction(ending_signals[i], NULL, &before[i]) != 0 ||
            (before[i].sa_handler != SIG_IGN && sigaction(ending_signals[i], &ours, NULL) != 0))
            die("cannot catch signals");
    }
}

static void release_signals(const struct sigaction before[])
{
    for (size_t i = 0; i < COUNT_OF(ending_signals); i++)
        if (sigaction(ending_signals[i], &before[i], NULL) != 0)
            die("cannot catch signals");
}

static int read_unseen(const char *prompt, struct passphrase **out)
{
    struct termios unseen = terminal.before;

    unseen.c_lflag &= ~(tcflag_t)ECHO;
    unseen.c_lflag |= ICANON | ECHONL;
    unseen.c_iflag |= ICRNL;
    unseen.c_cc[VSUSP] = _POSIX_VDISABLE; /* The shell would hand the terminal back with echo on. */
    if (tcsetattr(terminal.fd, TCSANOW, &unseen) != 0)
        return -errno;

    int err = dprintf(terminal.fd, "%s ", prompt) < 0 ? -errno : 0;
    if (!err)
        err = read_passphrase(terminal.fd, ONE_LINE, out);
    (void)tcsetattr(terminal.fd, TCSANOW, &terminal.before); /* It may have hung up. */
    return err;
}

int ask_terminal(const char *prompt, struct passphrase **out)
{
    struct sigaction before[COUNT_OF(ending_signals)];

    terminal.fd = open_terminal();
    if (terminal.fd < 0)
        return log_read_failure(-errno, "the terminal");

    int err = tcgetattr(terminal.fd, &terminal.before) != 0 ? -errno : 0;
    if (!err) {
        catch_signals(before);
        err = read_unseen(prompt, out);
        release_signals(before);
    }
    close(terminal.fd);
    return log_read_failure(err, "the terminal");
}

int ask_terminal_twice(const char *prompt, struct passphrase **out)
{
    struct passphrase *first = NULL, *second = NULL;

    int err = ask_terminal(prompt, &first);
    if (!err)
        err = ask_terminal("The same passphrase again:", &second);
    if (!err && !passphrase_equal(first, second))
        err = log_fail(-EINVAL, "the two passphrases differ. Nothing was changed");
    passphrase_free(second);
    if (err)
        passphrase_free(first);
    else
        *out = first;
    return err;
}

/* It is given no --keyname, which would put the answer in the kernel's keyring. */
static int start_agent(const char *prompt, const char *volume, int output, pid_t *pid)
{
    char *id = mem_printf("--id=piggyfs:%s", volume);
    const char *const argv[] = {AGENT, "--icon=drive-harddisk", id, prompt, NULL};
    posix_spawn_file_actions_t files;

    if (posix_spawn_file_actions_init(&files) != 0 ||
        posix_spawn_file_actions_adddup2(&files, output, STDOUT_FILENO) != 0)
        die("out of memory");
    int err = -posix_spawnp(pid, AGENT, &files, NULL, (char *const *)argv, environ);
    (void)posix_spawn_file_actions_destroy(&files);
    free(id);
    return err;
}

int ask_systemd(const char *prompt, const char *volume, struct passphrase **out)
{
    struct passphrase *answer = NULL;
    int ends[2];
    pid_t pid;

    if (pipe2(ends, O_CLOEXEC) != 0)
        return log_errno(-errno, "cannot run " AGENT);
    int err = start_agent(prompt, volume, ends[1], &pid);
    close(ends[1]);
    if (err) {
        close(ends[0]);
        return log_fail(err,
                        "%s is encrypted, there is no terminal to ask on, and " AGENT
                        " cannot be run (%s): give -o keyfile=FILE",
                        volume, strerror(-err));
    }

    err = read_passphrase(ends[0], UNTIL_THE_END, &answer);
    close(ends[0]);
    if (child_wait(pid, -1) != 0) {
        passphrase_free(answer);
        return log_fail(-ENOKEY, "%s is encrypted, and " AGENT " got no passphrase for it", volume);
    }
    *out = answer;
    return log_read_failure(err, AGENT);
}
