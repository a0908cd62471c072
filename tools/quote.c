#include "tools/quote.h"

#include <ctype.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

/* The length of the UTF-8 character that starts with this non-ASCII byte, or 0 if none can. */
static unsigned announced_len(unsigned char first)
{
    if (first >= 0xf8)
        return 0;
    if (first >= 0xf0)
        return 4;
    if (first >= 0xe0)
        return 3;
    if (first >= 0xc0)
        return 2;
    return 0;
}

/* The length of the well-formed UTF-8 character at `text`, or 0. */
static unsigned character_len(const char *text)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    const unsigned char *at = (const unsigned char *)text;

    if (*at < 0x80)
        return 1;
    unsigned len = announced_len(*at);
    uint32_t point = *at & (0x7fu >> len);
    for (unsigned i = 1; i < len; i++) {
        if ((at[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (at[i] & 0x3fu);
    }

    /* It is longer than it need be, beyond Unicode, or a surrogate. */
    if (point < least[len] || point > 0x10ffff || (point >= 0xd800 && point < 0xe000))
        return 0;
    return len;
}

/* Whether a terminal shows the character at `text`, instead of obeying it. */
static bool printable(const char *text)
{
    const unsigned char *at = (const unsigned char *)text;

    return character_len(text) && *at >= 0x20 && *at != 0x7f && !(*at == 0xc2 && at[1] < 0xa0);
}

/* Write one character, after a backslash if it is in `special`, and return its length. */
static unsigned put_character(FILE *out, const char *text, const char *special)
{
    unsigned len = character_len(text);

    fprintf(out, "%s%.*s", strchr(special, *text) ? "\\" : "", (int)len, text);
    return len;
}

void quote_json(FILE *out, const char *text)
{
    fputc('"', out);
    while (*text) {
        if (!character_len(text))
            fprintf(out, "\\udc%02x", (unsigned char)*text++);
        else if ((unsigned char)*text < 0x20 || *text == 0x7f)
            fprintf(out, "\\u%04x", (unsigned char)*text++);
        else
            text += put_character(out, text, "\"\\");
    }
    fputc('"', out);
}

void quote_label(FILE *out, const char *text)
{
    fputc('"', out);
    while (*text) {
        if (*text == '\n') {
            fputs("\\n", out);
            text++;
        } else if (!printable(text)) {
            fprintf(out, "\\\\x%02x", (unsigned char)*text++);
        } else {
            text += put_character(out, text, "\"\\");
        }
    }
    fputc('"', out);
}

static void put_harmless(FILE *out, const char *text, const char *special)
{
    while (*text) {
        if (printable(text))
            text += put_character(out, text, special);
        else
            fprintf(out, "\\x%02x", (unsigned char)*text++);
    }
}

void quote_prose(FILE *out, const char *text)
{
    put_harmless(out, text, "");
}

static bool needs_shell_quotes(char first)
{
    bool ascii = !(first & 0x80);

    return ascii && !isalnum((unsigned char)first) && !strchr("/._-+:,=@%", first);
}

void quote_shell(FILE *out, const char *text)
{
    bool bare = *text != '\0'; /* It needs no quotes at all. */
    bool plain = true;         /* Single quotes will do. */

    for (const char *at = text; *at && plain; at += character_len(at)) {
        plain = printable(at) && *at != '\'';
        if (!plain || needs_shell_quotes(*at))
            bare = false;
    }
    if (plain) {
        fprintf(out, bare ? "%s" : "'%s'", text);
        return;
    }
    fputs("$'", out);
    put_harmless(out, text, "'\\");
    fputc('\'', out);
}
