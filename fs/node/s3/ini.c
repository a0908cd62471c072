/* Reads an AWS file into a list of sections and settings, each with its line, for messages.
 * profile.c gives them their meaning. */
#include "fs/node/s3/ini.h"

#include "fs/node/s3/http.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define FILE_BYTES_MAX (16 * MIB)
#define UTF8_BOM "\xef\xbb\xbf"

/* It may hold secrets, so no copy is freed unwiped. */
struct text {
    char *data; /* With a NUL after it. */
    size_t len;
};

struct parser {
    struct ini *ini;
    struct request *request;
    unsigned line;

    /* The last setting of this section that was not indented under another. */
    bool has_parent;
    size_t parent, parent_indent;
};

int ini_fail(struct request *request, const char *path, unsigned line, const char *what)
{
    return request_fail(request, -ENODEV, "%s, line %u: %s", path, line, what);
}

static void text_free(struct text *text)
{
    if (text->data)
        explicit_bzero(text->data, text->len);
    free(text->data);
}

/* The buffer grows by copying, since realloc would leave the secrets in the old one unwiped. */
static int read_all(int fd, struct text *out)
{
    size_t capacity = 0;

    for (;;) {
        if (out->len == capacity) {
            if (capacity >= FILE_BYTES_MAX)
                return -EFBIG;
            capacity = max_u64(2 * capacity, 4 * KIB);

            char *larger = mem_zalloc(capacity + 1, 1);
            if (out->len)
                memcpy(larger, out->data, out->len);
            text_free(out);
            out->data = larger;
        }

        ssize_t got = read(fd, out->data + out->len, capacity - out->len);
        if (got == 0)
            return 0;
        if (got > 0)
            out->len += (size_t)got;
        else if (errno != EINTR)
            return -errno;
    }
}

/* Returns how many bytes it took. */
static size_t put_utf8(char *to, uint32_t code)
{
    static const unsigned char first_marks[] = {0x00, 0xc0, 0xe0, 0xf0};
    static const uint32_t limits[] = {0x80, 0x800, 0x10000};
    size_t more = 0;

    while (more < COUNT_OF(limits) && code >= limits[more])
        more++;
    to[0] = (char)(first_marks[more] | code >> 6 * more);
    for (size_t i = 1; i <= more; i++)
        to[i] = (char)(0x80 | (code >> 6 * (more - i) & 0x3f));
    return more + 1;
}

static uint32_t utf16_unit(const char *at, bool big_endian)
{
    uint32_t first = (unsigned char)at[0], second = (unsigned char)at[1];

    return big_endian ? first << 8 | second : second << 8 | first;
}

/* PowerShell writes UTF-16, with a byte order mark. Any other text is left as it is. */
static void decode_utf16(struct text *text)
{
    bool big_endian = !strncmp(text->data, "\xfe\xff", 2);

    if ((!big_endian && strncmp(text->data, "\xff\xfe", 2) != 0) || text->len % 2)
        return;

    struct text utf8 = {mem_zalloc(2 * text->len + 1, 1), 0};
    for (size_t at = 2; at < text->len; at += 2) {
        uint32_t code = utf16_unit(text->data + at, big_endian);
        uint32_t next = at + 2 < text->len ? utf16_unit(text->data + at + 2, big_endian) : 0;

        if ((code & 0xfc00) == 0xd800 && (next & 0xfc00) == 0xdc00) {
            /* A pair of surrogates stands for one character. */
            code = 0x10000 + ((code & 0x3ff) << 10 | (next & 0x3ff));
            at += 2;
        }
        utf8.len += put_utf8(utf8.data + utf8.len, code);
    }
    text_free(text);
    *text = utf8;
}

/* The bytes of the white space that starts at `at`, or 0. Text from a web page has Unicode's. */
static size_t space_bytes(const char *at)
{
    static const char *const wide[] = {"\u00a0", "\u2002", "\u2003", "\u2007",
                                       "\u2009", "\u202f", "\u3000"};

    for (size_t i = 0; i < COUNT_OF(wide); i++)
        if (!strncmp(at, wide[i], strlen(wide[i])))
            return strlen(wide[i]);
    return isspace((unsigned char)*at) ? 1 : 0;
}

static size_t indent_of(const char *line)
{
    size_t indent = 0;

    for (; space_bytes(line); line += space_bytes(line))
        indent++;
    return indent;
}

/* Cut white space off both ends, in place. */
static char *trim(char *text)
{
    while (space_bytes(text))
        text += space_bytes(text);

    char *end = text;
    for (char *at = text; *at;) {
        if (space_bytes(at))
            at += space_bytes(at);
        else
            end = ++at;
    }
    *end = '\0';
    return text;
}

static bool is_blank_or_comment(const char *trimmed)
{
    return !*trimmed || *trimmed == '#' || *trimmed == ';';
}

static int fail_at_line(const struct parser *parser, const char *what)
{
    return ini_fail(parser->request, parser->ini->path, parser->line, what);
}

/* `text` is a trimmed line that starts with a bracket. */
static int add_section(struct parser *parser, char *text)
{
    struct ini *ini = parser->ini;
    char *end = strchr(text, ']');

    /* A name may hold brackets, and so may a comment after it. */
    while (end && !is_blank_or_comment(end + 1 + strspn(end + 1, " \t")))
        end = strchr(end + 1, ']');
    if (!end || end == text + 1)
        return fail_at_line(parser, "a heading must be [NAME], on a line of its own");
    *end = '\0';
    ini->sections = mem_grow(ini->sections, ini->section_count, sizeof *ini->sections);
    ini->sections[ini->section_count++] =
        (struct ini_section){mem_printf("%s", trim(text + 1)), parser->line};
    parser->has_parent = false;
    return 0;
}

/* `text` is "name = value" or "name: value". `block` is the setting that it is under, or NULL. */
static struct ini_setting *add_setting(struct parser *parser, char *text, const char *block)
{
    struct ini *ini = parser->ini;
    char *separator = text + strcspn(text, "=:");

    *separator = '\0';
    char *key = block ? mem_printf("%s.%s", block, trim(text)) : mem_printf("%s", trim(text));
    for (char *at = key; *at; at++)
        *at = (char)tolower((unsigned char)*at);

    ini->settings = mem_grow(ini->settings, ini->setting_count, sizeof *ini->settings);
    ini->settings[ini->setting_count] = (struct ini_setting){
        .heading = ini->sections[ini->section_count - 1].heading,
        .key = key,
        .value = mem_printf("%s", trim(separator + 1)),
        .path = ini->path,
        .line = parser->line,
    };
    return &ini->settings[ini->setting_count++];
}

static bool looks_like_setting(const char *text)
{
    size_t name_len = strcspn(text, "=:");

    return name_len > 0 && text[name_len];
}

static int fail_as_no_setting(const struct parser *parser)
{
    return fail_at_line(parser, "this is not NAME = VALUE, a [heading] or a # comment");
}

/* Under "s3 =" an indented line is a setting of that block. Under a setting that has a value, it is
 * more of the value: whether that was meant is for those to judge who want either setting. */
static int parse_indented(struct parser *parser, char *text)
{
    struct ini_setting *parent = &parser->ini->settings[parser->parent];
    unsigned parent_line = parent->line;

    if (*text == '[')
        return fail_at_line(parser,
                            "a heading must not be indented deeper than the setting above it");
    if (!parent->continued_on_line)
        parent->continued_on_line = parser->line;
    if (parent->value[0]) {
        if (looks_like_setting(text))
            add_setting(parser, text, NULL)->continues_line = parent_line;
        return 0;
    }
    if (!looks_like_setting(text))
        return fail_as_no_setting(parser);
    add_setting(parser, text, parent->key);
    return 0;
}

static int parse_line(struct parser *parser, char *line)
{
    /* Files that were joined have a mark in the middle too. */
    while (!strncmp(line, UTF8_BOM, strlen(UTF8_BOM)))
        line += strlen(UTF8_BOM);

    size_t indent = indent_of(line);
    char *text = trim(line);
    if (is_blank_or_comment(text))
        return 0;
    if (parser->has_parent && indent > parser->parent_indent)
        return parse_indented(parser, text);
    if (*text == '[')
        return add_section(parser, text);
    if (!looks_like_setting(text))
        return fail_as_no_setting(parser);
    if (!parser->ini->section_count)
        return fail_at_line(parser, "a setting must come after a heading, such as [default]");

    parser->has_parent = true;
    parser->parent = parser->ini->setting_count;
    parser->parent_indent = indent;
    add_setting(parser, text, NULL);
    return 0;
}

/* Parse line by line, cutting the text up in place. A line may end in LF, CR or both. */
static int parse(struct parser *parser, struct text *text)
{
    const char *end = text->data + text->len;
    int err = 0;

    char *line = text->data;
    while (line < end && !err) {
        char *line_end = line + strcspn(line, "\r\n");

        parser->line++;
        if (!*line_end && line_end != end)
            return fail_at_line(parser, "this is not text: save the file as UTF-8");
        char *next = line_end + (strncmp(line_end, "\r\n", 2) ? 1 : 2);
        *line_end = '\0';
        err = parse_line(parser, line);
        line = next;
    }
    return err;
}

int ini_read(const char *path, struct request *request, struct ini *out)
{
    struct text text = {0};
    char why[128];

    *out = (struct ini){.path = mem_printf("%s", path)};
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    int err = fd < 0 ? -errno : read_all(fd, &text);
    if (fd >= 0)
        close(fd);

    if (err == -ENOENT || err == -ENOTDIR) {
        out->missing = true;
        err = 0;
    } else if (err) {
        err = request_fail(request, is_host_shortage(err) ? err : -ENODEV, "cannot read %s: %s",
                           path, strerror_r(-err, why, sizeof why));
    } else if (text.len) {
        decode_utf16(&text);
        err = parse(&(struct parser){.ini = out, .request = request}, &text);
    }
    text_free(&text);
    return err;
}

void ini_free(struct ini *ini)
{
    for (size_t i = 0; i < ini->setting_count; i++) {
        explicit_bzero(ini->settings[i].value, strlen(ini->settings[i].value));
        free(ini->settings[i].value);
        free(ini->settings[i].key);
    }
    for (size_t i = 0; i < ini->section_count; i++)
        free(ini->sections[i].heading);
    free(ini->settings);
    free(ini->sections);
    free(ini->path);
}
