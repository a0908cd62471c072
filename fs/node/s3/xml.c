/* Reads a server's error documents and listings with expat. Both go through one walker, which
 * bounds the length of paths and of text. */
#include "fs/node/s3/xml.h"

#include "fs/base/util.h"

#include <ctype.h>
#include <expat.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Calls `visit` at the end of each element, with its path, such as "/Error/Code", and its text. */
struct walker {
    bool (*visit)(void *arg, const char *path, const char *text);
    void *arg;
    XML_Parser parser;
    char path[256], text[S3_TEXT_BYTES];
    size_t text_len;
    bool bad; /* The document was rejected. */
};

static void reject(struct walker *walker)
{
    walker->bad = true;
    XML_StopParser(walker->parser, XML_FALSE);
}

/* Add the element to the path, without any namespace prefix. */
static void on_start(void *arg, const char *name, const char **attributes)
{
    struct walker *walker = arg;
    size_t used = strlen(walker->path), room = sizeof walker->path - used;
    const char *colon = strchr(name, ':');

    (void)attributes;
    walker->text_len = 0;
    if ((size_t)snprintf(walker->path + used, room, "/%s", colon ? colon + 1 : name) >= room)
        reject(walker);
}

static void on_text(void *arg, const char *text, int len)
{
    struct walker *walker = arg;
    size_t take = min_u64((size_t)len, sizeof walker->text - 1 - walker->text_len);

    memcpy(walker->text + walker->text_len, text, take);
    walker->text_len += take;
}

static void on_end(void *arg, const char *name)
{
    struct walker *walker = arg;

    (void)name;
    if (walker->bad)
        return;
    walker->text[walker->text_len] = '\0';
    if (!walker->visit(walker->arg, walker->path, walker->text))
        reject(walker);
    walker->text_len = 0;
    *strrchr(walker->path, '/') = '\0';
}

/* S3 has no use for entities, which are a way to blow a small document up. */
static void on_doctype(void *arg, const char *name, const char *system, const char *id, int subset)
{
    (void)name, (void)system, (void)id, (void)subset;
    reject(arg);
}

static bool walk(const void *xml, size_t len, bool (*visit)(void *, const char *, const char *),
                 void *arg)
{
    struct walker walker = {.visit = visit, .arg = arg, .parser = XML_ParserCreate(NULL)};

    if (!walker.parser)
        die("out of memory");
    XML_SetUserData(walker.parser, &walker);
    XML_SetElementHandler(walker.parser, on_start, on_end);
    XML_SetCharacterDataHandler(walker.parser, on_text);
    XML_SetStartDoctypeDeclHandler(walker.parser, on_doctype);

    bool parsed =
        len && len <= INT_MAX && XML_Parse(walker.parser, xml, (int)len, XML_TRUE) == XML_STATUS_OK;
    XML_ParserFree(walker.parser);
    return parsed && !walker.bad;
}

/* The text goes into our messages, where a control character could garble a log or a terminal. */
static void copy_printable(char *to, size_t size, const char *text)
{
    for (; *text && size > 1; text++, size--)
        *to++ = isprint((unsigned char)*text) ? *text : ' ';
    *to = '\0';
}

static bool visit_error(void *arg, const char *path, const char *text)
{
    struct s3_error *error = arg;

    if (!strcmp(path, "/Error/Code"))
        copy_printable(error->code, sizeof error->code, text);
    else if (!strcmp(path, "/Error/Message"))
        copy_printable(error->message, sizeof error->message, text);
    else if (!strcmp(path, "/Error/Region"))
        copy_printable(error->region, sizeof error->region, text);
    return true;
}

void s3_parse_error(const void *xml, size_t len, struct s3_error *out)
{
    *out = (struct s3_error){0};
    if (!walk(xml, len, visit_error, out))
        *out = (struct s3_error){0};
}

struct listing {
    struct s3_page *page;
    struct s3_object object; /* The one being read. */
    bool sized;              /* It has a valid Size. */
    bool escaped;            /* The keys are URL-encoded. */
    bool last, more;         /* What IsTruncated says. Neither is set if it is missing. */
};

/* Returns false to reject the whole document. */
static bool visit_page(void *arg, const char *path, const char *text)
{
    static const char root[] = "/ListBucketResult/";
    struct listing *listing = arg;
    struct s3_page *page = listing->page;

    if (strncmp(path, root, strlen(root)) != 0)
        return true;
    path += strlen(root);
    if (strlen(text) == S3_TEXT_BYTES - 1)
        return !strcmp(path, "Contents"); /* It may have been cut short. */

    if (!strcmp(path, "Contents/Key")) {
        free(listing->object.key);
        listing->object.key = mem_printf("%s", text);
    } else if (!strcmp(path, "Contents/Size")) {
        listing->sized = *text && !text[strspn(text, "0123456789")];
        listing->object.bytes = strtoull(text, NULL, 10);
    } else if (!strcmp(path, "Contents")) {
        if (!listing->object.key || !listing->sized)
            return false;
        page->objects = mem_grow(page->objects, page->count, sizeof *page->objects);
        page->objects[page->count++] = listing->object;
        listing->object.key = NULL;
        listing->sized = false;
    } else if (!strcmp(path, "IsTruncated")) {
        listing->last = !strcasecmp(text, "false");
        listing->more = !strcasecmp(text, "true");
    } else if (!strcmp(path, "NextContinuationToken")) {
        memcpy(page->next, text, strlen(text) + 1);
    } else if (!strcmp(path, "EncodingType")) {
        listing->escaped = !strcmp(text, "url");
    }
    return true;
}

/* Undo URL encoding in place. A NUL would cut the key short, and becomes a question mark. */
static void unescape(char *text)
{
    char *to = text;

    for (; *text; text++)
        if (*text == '%' && isxdigit((unsigned char)text[1]) && isxdigit((unsigned char)text[2])) {
            long byte = strtol((char[]){text[1], text[2], '\0'}, NULL, 16);

            *to++ = (char)(byte ? byte : '?');
            text += 2;
        } else {
            *to++ = (char)(*text == '+' ? ' ' : *text);
        }
    *to = '\0';
}

bool s3_parse_page(const void *xml, size_t len, struct s3_page *out)
{
    struct listing listing = {.page = out};

    *out = (struct s3_page){0};
    /* A page must say that it is the last, or name the next. Otherwise objects could be taken
     * for lost. */
    bool whole =
        walk(xml, len, visit_page, &listing) && (listing.last || (listing.more && out->next[0]));
    free(listing.object.key);
    if (!whole)
        s3_page_free(out);
    if (listing.last)
        out->next[0] = '\0';
    for (size_t i = 0; listing.escaped && i < out->count; i++)
        unescape(out->objects[i].key);
    return whole;
}

void s3_page_free(struct s3_page *page)
{
    while (page->count)
        free(page->objects[--page->count].key);
    free(page->objects);
    page->objects = NULL;
}
