/* What every command shares: its entry point, and reading its arguments. */
#ifndef TOOLS_CLI_H
#define TOOLS_CLI_H

#include <stdbool.h>
#include <stdint.h>

enum {
    CLI_RUN = -1, /* Not an exit code: the arguments are good, so go on. */
    CLI_OK = 0,
    CLI_FAILED = 1,
    CLI_USAGE = 2,
};

/* status and fsck have exit codes of their own. These are for when they cannot run. */
enum {
    CLI_STATUS_UNKNOWN = 3,
    CLI_FSCK_FAILED = 8,
};

#define CLI_ANY UINT32_MAX

/* Exactly one of flag, count, size and text is set. It is left alone if the option is not given. */
struct cli_option {
    const char *name; /* Without the dashes; NULL if there is only a letter. */
    char letter;      /* 0 if there is only a name. */
    bool *flag;
    unsigned *count; /* At least 1. */
    uint64_t *size;  /* At least 1. */
    const char **text;
    char **list; /* Instead of those: the values of all its uses, joined by commas. Free it. */
    const char *value; /* What --help calls the value, such as "K". */
    const char *help;  /* NULL hides it from --help. */
};

struct cli_command {
    const char *name;     /* Such as "node add". */
    const char *operands; /* Such as "VOLUME NODE...". */
    const char *about;    /* For --help: whole lines, each with its newline. */
    unsigned min_operands, max_operands;
    const struct cli_option *options; /* Ends with {0}. May be NULL. */
};

struct cli_operands {
    char **at; /* Points into argv, which is reordered. */
    unsigned count;
};

/* Read argv[1..], with options anywhere, and --key-file among them. Returns CLI_RUN, or CLI_OK
 * after printing --help, or CLI_USAGE after saying what is wrong. `operands` may be NULL if the
 * command takes none. */
int cli_parse(const struct cli_command *command, int argc, char **argv,
              struct cli_operands *operands);

/* Say what is wrong with the command line, point to --help, and return CLI_USAGE. */
int cli_usage(const char *command, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* argv[0] is the command's name. Each returns the exit code; main checks standard output. */
int cmd_codes(int argc, char **argv);
int cmd_create(int argc, char **argv);
int cmd_demo(int argc, char **argv);
int cmd_fsck(int argc, char **argv);
int cmd_key(int argc, char **argv);
int cmd_mount(int argc, char **argv);
int cmd_mount_helper(int argc, char **argv); /* mount.piggyfs. */
int cmd_node(int argc, char **argv);
int cmd_rebalance(int argc, char **argv);
int cmd_receive(int argc, char **argv);
int cmd_recode(int argc, char **argv);
int cmd_recover(int argc, char **argv);
int cmd_repair(int argc, char **argv);
int cmd_scrub(int argc, char **argv);
int cmd_send(int argc, char **argv);
int cmd_set(int argc, char **argv);
int cmd_snapshot(int argc, char **argv);
int cmd_status(int argc, char **argv);
int cmd_unmount(int argc, char **argv);
int cmd_unmount_helper(int argc, char **argv); /* umount.fuse.piggyfs. */
int cmd_upgrade(int argc, char **argv);

#endif
