/* Lists a node's keys with ListObjectsV2. The server gives a page at a time, each with a token
 * for the next. */
#include "fs/node/s3/list.h"

#include "fs/node/s3/sign.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct listing {
    struct s3_client *client;
    struct request *request;
    char *prefix; /* Of the keys. */
    char *token;  /* Of the page to fetch. "" is the first, and the end. */
    s3_visit *visit;
    void *arg;
};

static int visit_page(const struct listing *listing, const struct s3_page *page)
{
    for (size_t i = 0; i < page->count; i++) {
        const struct s3_object *object = &page->objects[i];

        if (strncmp(object->key, listing->prefix, strlen(listing->prefix)) != 0)
            return request_fail(listing->request, -EIO,
                                "the server lists keys that were not asked for");

        /* Consoles show folders by making an empty key that ends in a slash. */
        const char *name = object->key + strlen(listing->client->bucket.prefix);
        bool folder = !object->bytes && (!*name || name[strlen(name) - 1] == '/');
        if (!folder)
            listing->visit(listing->arg, name, object->bytes);
    }
    return 0;
}

/* Fetch and visit the page that listing->token names, and move the token on. */
static int list_page(struct listing *listing)
{
    bool first = !listing->token[0];
    char *prefix = s3_escape_value(listing->prefix);
    char *token = s3_escape_value(listing->token);
    char *query = mem_printf("%s%s%sencoding-type=url&list-type=2&prefix=%s",
                             first ? "" : "continuation-token=", token, first ? "" : "&", prefix);
    struct s3_page page = {0};
    struct s3_call call = {.http.method = "GET", .query = query, .page = &page};

    int err = s3_perform(listing->client, listing->request, &call);
    if (!err)
        err = visit_page(listing, &page);
    if (!err && page.next[0] && !strcmp(page.next, listing->token))
        err = request_fail(listing->request, -EIO, "the server's listing does not move on");
    free(listing->token);
    listing->token = mem_printf("%s", page.next);
    s3_page_free(&page);
    free(call.reply.text.data);
    free(query);
    free(token);
    free(prefix);
    return err;
}

int s3_list_each(struct s3_client *client, struct request *request, const char *start,
                 s3_visit *visit, void *arg)
{
    struct listing listing = {
        .client = client,
        .request = request,
        .prefix = mem_printf("%s%s", client->bucket.prefix, start),
        .token = mem_zalloc(1, 1),
        .visit = visit,
        .arg = arg,
    };
    int err;

    do
        err = request->unwanted ? request_errno(request, -ECANCELED, "list") : list_page(&listing);
    while (!err && listing.token[0]);
    free(listing.token);
    free(listing.prefix);
    return err;
}
