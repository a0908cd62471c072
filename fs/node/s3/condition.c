/* Writes that take effect only if the object is still as it was read, and finding out in which
 * form this server wants that condition. */
#include "fs/node/s3/condition.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define ROUNDS 10 /* How often s3_replace reads the ETag and tries its write. */

char *s3_condition(enum conditions form, const char *etag)
{
    if (form == CONDITIONS_NONE)
        return NULL;
    if (!etag)
        return mem_printf("If-None-Match: *");
    if (form == CONDITIONS_QUOTED)
        return mem_printf("If-Match: %s", etag);
    if (etag[0] == '"')
        etag++;
    return mem_printf("If-Match: %.*s", (int)strcspn(etag, "\""), etag);
}

/* Ceph 16, for one, wants an ETag without its quotes. */
void s3_condition_refused(struct s3_client *client, enum conditions form)
{
    if (form != CONDITIONS_NONE)
        (void)atomic_compare_exchange_strong(&client->conditions, &form, form + 1);
}

/* Read the object's ETag, and make the header that ties a write to it. *out is NULL if the write
 * is to have no condition: an object that damage has left empty may show no ETag, and is
 * replaced anyway. */
static int find_condition(struct s3_client *client, struct request *request, const char *name,
                          enum conditions form, char **out)
{
    struct s3_call call = {.http = {.method = "GET", .into = {buf_new(1), 0, 1}}, .name = name};

    int err = form == CONDITIONS_NONE ? 0 : s3_perform(client, request, &call);
    if (err == -ENOENT)
        *out = s3_condition(form, NULL);
    else if (!err && call.reply.etag[0])
        *out = s3_condition(form, call.reply.etag);
    else
        *out = NULL;
    free(call.reply.text.data);
    buf_unref(call.http.into.buf);
    return err == -ENOENT ? 0 : err;
}

int s3_replace(struct s3_client *client, struct request *request, struct s3_call *call)
{
    char *refused = NULL;
    int err = -ESTALE;

    for (unsigned round = 0; round < ROUNDS && err == -ESTALE; round++) {
        enum conditions form = client->conditions;
        char *condition;

        err = find_condition(client, request, call->name, form, &condition);
        if (!err && condition && refused && !strcmp(condition, refused)) {
            /* The object has not changed since this very condition was refused, so it is the
             * form that the server does not take. */
            s3_condition_refused(client, form);
            err = -ESTALE;
        } else if (!err) {
            call->condition = condition;
            err = s3_perform(client, request, call);
            call->condition = NULL;
            if (err == -ENOENT && condition)
                err = -ESTALE;
        }
        free(refused);
        refused = condition;
    }
    free(refused);
    return err == -ESTALE ? request_fail(request, -EIO, "%s keeps changing", call->name) : err;
}
