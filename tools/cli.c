/* Reading a subcommand's options and operands from its table, and printing its --help from the
 * same. */
#include "tools/cli.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "tools/key_source.h"
#include "tools/units.h"

#include <getopt.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    MAX_OPTIONS = 16,
    FIRST_NAMED = 256, /* getopt's value for option i, given by name, is FIRST_NAMED + i. */
    KEY_FILE = FIRST_NAMED + MAX_OPTIONS,
};

int cli_usage(const char *command, const char *format, ...)
{
    char text[1024];
    va_list args;

    va_start(args, format);
    (void)vsnprintf(text, sizeof text, format, args);
    va_end(args);
    log_error("%s; see 'piggyfs %s%s--help'", text, command, *command ? " " : "");
    return CLI_USAGE;
}

static unsigned count_options(const struct cli_option *options)
{
    unsigned count = 0;

    while (options && (options[count].name || options[count].letter))
        count++;
    if (count > MAX_OPTIONS)
        die("a command has too many options");
    return count;
}

static void print_help(const struct cli_command *command, unsigned count)
{
    printf("Usage: piggyfs %s [OPTION...]%s%s\n\n%s\nOptions:\n", command->name,
           *command->operands ? " " : "", command->operands, command->about);
    for (unsigned i = 0; i < count; i++) {
        const struct cli_option *option = &command->options[i];
        const char letter[] = {'-', option->letter, '\0'};
        char left[64];

        if (!option->help)
            continue;
        (void)snprintf(left, sizeof left, "%s%s%s%s %s", option->letter ? letter : "",
                       option->letter && option->name ? ", " : "", option->name ? "--" : "",
                       option->name ? option->name : "", option->value ? option->value : "");
        printf("  %-21s %s\n", left, option->help);
    }
    printf("  %-21s %s\n", "--key-file FILE",
           "an encrypted volume's passphrase; or it is asked for");
    printf("  %-21s %s\n", "-h, --help", "show this text");
}

static int take(const char *command, const struct cli_option *option, const char *value)
{
    if (option->flag) {
        *option->flag = true;
    } else if (option->text) {
        *option->text = value;
    } else if (option->list) {
        char *before = *option->list;
        *option->list = mem_printf("%s%s%s", before ? before : "", before ? "," : "", value);
        free(before);
    } else if (option->count) {
        if (!units_parse_count(value, option->count) || !*option->count)
            return cli_usage(command, "--%s needs a whole number of 1 or more, not '%s'",
                             option->name, value);
    } else if (!units_parse_size(value, option->size) || !*option->size) {
        return cli_usage(command, "--%s needs a size such as 4M or 512K, not '%s'", option->name,
                         value);
    }
    return CLI_RUN;
}

static int refuse_option(const char *command, int found, const char *word)
{
    if (found == ':')
        return cli_usage(command, "%s needs a value", word);
    if (optopt >= FIRST_NAMED)
        return cli_usage(command, "%.*s takes no value", (int)strcspn(word, "="), word);
    if (optopt)
        return cli_usage(command, "unknown option -%c", optopt);
    return cli_usage(command, "unknown option %s", word);
}

int cli_parse(const struct cli_command *command, int argc, char **argv,
              struct cli_operands *operands)
{
    struct option names[MAX_OPTIONS + 3] = {{"help", no_argument, NULL, 'h'},
                                            {"key-file", required_argument, NULL, KEY_FILE}};
    char letters[2 * MAX_OPTIONS + 4] = "-:h"; /* The dash keeps POSIXLY_CORRECT from mattering. */
    unsigned count = count_options(command->options), named = 2, given = 0;
    size_t len = strlen(letters);

    for (unsigned i = 0; i < count; i++) {
        const struct cli_option *option = &command->options[i];
        if (option->name)
            names[named++] =
                (struct option){option->name, option->flag ? no_argument : required_argument, NULL,
                                FIRST_NAMED + (int)i};
        if (option->letter)
            letters[len++] = option->letter;
        if (option->letter && !option->flag)
            letters[len++] = ':';
    }

    key_source_set_file(NULL);
    optind = 0;
    for (int found; (found = getopt_long(argc, argv, letters, names, NULL)) != -1;) {
        if (found == 'h') {
            print_help(command, count);
            return CLI_OK;
        }
        if (found == '?' || found == ':')
            return refuse_option(command->name, found, argv[optind - 1]);
        if (found == KEY_FILE)
            key_source_set_file(optarg);
        if (found == 1)
            argv[++given] = optarg;
        for (unsigned i = 0; i < count; i++)
            if ((found == FIRST_NAMED + (int)i || found == command->options[i].letter) &&
                take(command->name, &command->options[i], optarg) != CLI_RUN)
                return CLI_USAGE;
    }
    while (optind < argc)
        argv[++given] = argv[optind++];

    if (given < command->min_operands)
        return cli_usage(command->name, "%s needs %s", command->name, command->operands);
    if (given > command->max_operands)
        return cli_usage(command->name, "unexpected argument '%s'",
                         argv[1 + command->max_operands]);
    for (unsigned i = 1; i <= given; i++)
        if (!*argv[i])
            return cli_usage(command->name, "an argument is empty");
    if (operands)
        *operands = (struct cli_operands){argv + 1, given};
    return CLI_RUN;
}
