/* The recorded rows as a stream of bytes, which is what a checkpoint stores. */
#ifndef META_IMAGE_H
#define META_IMAGE_H

#include "meta/meta.h"

struct meta_image;

/* Freeze a view of what was last saved. There is one at a time. The other calls on an image need
 * not be serialised with those on `meta`. */
int meta_image_open(struct meta *meta, struct meta_image **out);
void meta_image_close(struct meta_image *image);

/* Pass the image to `sink` in pieces. -EUCLEAN if the volume file is damaged. */
int meta_image_write(struct meta_image *image, int (*sink)(void *arg, const void *data, size_t len),
                     void *arg);

/* From another thread: make a meta_image_write that is running fail soon, with any error. One that
 * is between two statements goes on, so this may have to be repeated. */
void meta_image_interrupt(struct meta_image *image);

/* Fill a new, empty volume file from an image, and commit it. `format` is that of the file that
 * the image was made from, which may be earlier. `source` supplies exactly `len` bytes, or fails.
 * -EBADMSG if the image is malformed. */
int meta_image_load(struct meta *meta, unsigned format,
                    int (*source)(void *arg, void *data, size_t len), void *arg);

/* The same, straight from the rows of another file. Whichever of the two fails has the words. */
int meta_copy_rows(struct meta *from, struct meta *to);

#endif
