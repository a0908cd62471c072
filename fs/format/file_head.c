/* docs/format.md gives the bytes. */
#include "fs/format/file_head.h"

#include "fs/base/bytes.h"
#include "fs/base/util.h"
#include "fs/crypt/slots.h"
#include "fs/format/frame.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BODY_BYTES (META_HEAD_BYTES - FRAME_HEAD_BYTES)

struct slice file_head_encode(const struct root *root)
{
    struct writer out = {0};

    assert(root->key_slots.used != 0);
    key_slots_write(&out, &root->key_slots);
    FOR_EACH_BIT (slot, root_members(root) & ~root_members_with(root, MEMBER_LEFT_OUT)) {
        const char *location = root->members[slot].location;

        /* With its length, and the empty text that ends the list. */
        if (out.len + strlen(location) + 4 <= BODY_BYTES)
            write_text(&out, location);
    }

    /* The padding is part of the body, so that the checksum covers every byte of the head. */
    static const uint8_t zeros[BODY_BYTES];
    write_bytes(&out, zeros, BODY_BYTES - out.len);

    struct slice framed = frame_wrap(FRAME_FILE_HEAD, root->format, root->volume, &out);
    assert(framed.len == META_HEAD_BYTES);
    free(out.data);
    return framed;
}

int file_head_decode(const uint8_t data[META_HEAD_BYTES], struct file_head *out)
{
    char location[META_HEAD_BYTES];
    struct frame frame;

    *out = (struct file_head){0};
    int err = frame_open(FRAME_FILE_HEAD, data, META_HEAD_BYTES, &frame);
    if (err)
        return err;
    out->root.volume = frame.volume;
    key_slots_read(&frame.body, &out->root.key_slots);
    while (out->location_count < STORE_MAX_NODES) {
        read_text(&frame.body, location, sizeof location);
        if (!location[0])
            break;
        out->locations[out->location_count++] = mem_printf("%s", location);
    }
    if (!frame.body.bad && out->root.volume != 0 && out->root.key_slots.used != 0)
        return 0;
    file_head_free(out);
    return -EBADMSG;
}

void file_head_free(struct file_head *head)
{
    for (unsigned i = 0; i < head->location_count; i++)
        free(head->locations[i]);
    *head = (struct file_head){0};
}

bool file_head_has_magic(const uint8_t data[META_HEAD_BYTES])
{
    return memcmp(data, FRAME_FILE_HEAD, strlen(FRAME_FILE_HEAD)) == 0;
}
