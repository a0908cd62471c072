#include "tests/sim/plot_stream.h"

#include "fs/base/bytes.h"
#include "fs/replica/receive.h"
#include "fs/replica/send.h"
#include "fs/snapshots/snapshots.h"
#include "tests/sim/life.h"
#include "tests/sim/model.h"
#include "tests/sim/plot.h"

#include <stdlib.h>
#include <string.h>

static int append(void *stream, const void *data, size_t len)
{
    write_bytes(stream, data, len);
    return 0;
}

/* The commit timer runs while a receive waits for its stream. */
static int give(void *arg, void *data, size_t len, size_t *done)
{
    struct reader *in = arg;

    *done = min_u64(len, in->left);
    if (*done)
        memcpy(data, read_bytes(in, *done), *done);
    if (!calls.dead && one_in(2))
        (void)store_commit(life.store);
    return 0;
}

static int receive(const struct writer *stream, size_t len)
{
    struct reader in = {.data = stream->data, .left = len};
    struct reception *reception = NULL;

    int err = receive_open((struct stream_source){give, &in}, &reception);
    if (!err)
        err = receive_run(life.store, reception, true);
    receive_close(reception);
    return err;
}

static void receive_roughly(const struct writer *stream)
{
    bool gives_up = false;
    int err = 0;

    files_abandon(life.files);
    life.files = NULL;
    life_begin(IN_RECEIVE, one_in(2));
    if (one_in(2)) {
        err = receive(stream, stream->len - 1);
        if (!err)
            fail("a stream that was cut has been received");
        err = err == STREAM_CUT ? 0 : err;
        gives_up = one_in(2);
    }
    if (!err && !gives_up)
        err = receive(stream, stream->len);
    if (!err && !gives_up)
        err = files_open(life.store, &life.files);
    if (life_end(err) && !gives_up) {
        life_call_off_crash();
        model_acknowledge();
        tally->streams++;
    } else {
        life_crash(one_in(2));
        plot_while_closed(true);
    }
}

void plot_stream(void)
{
    struct send_request request = {0};
    struct writer stream = {0};

    if (calls.dead || !model_pick_two_snapshots(life.files, &request.from, &request.name))
        return;
    life_begin(IN_SNAPSHOT, false);
    int err =
        send_snapshot(life.store, life.files, &request, (struct stream_sink){append, &stream});

    if (!err)
        err = model_delete_and_expect_receive(life.store, life.files, request.name);
    if (life_end(err))
        receive_roughly(&stream);
    free(stream.data);
}
