/* Most bytes that do not compress come in long runs, and must cost little. So each step is taken
 * only if the cheaper one before it gives hope: a look at a sample, level 1, and the level that was
 * asked for. */
#include "fs/format/compress.h"

#include "fs/base/bytes.h"
#include "fs/base/util.h"
#include "fs/format/framing.h"

#include <assert.h>
#include <stdlib.h>
#include <zstd.h>

#define SAVING_FRACTION 16 /* A frame has to save one part in this many. */
#define OUT_BYTES ZSTD_COMPRESSBOUND(FRAME_BYTES_MAX)

#define SAMPLE_SPOTS 32
#define SAMPLE_SPOT_BYTES 16
#define SAMPLE_STRIDE_BYTES                                                                        \
    2000 /* No power of two, which would meet the same part of each block. */

/* Among that many random bytes 511 pairs are equal, give or take 23. */
#define SAMPLE_EQUAL_PAIRS_MAX 590

/* A sample cannot see random bytes that repeat, so level 1 is still tried on one frame in this
 * many. */
#define TRY_EVERY_FRAMES 32

struct compressor {
    ZSTD_CCtx *context;
    unsigned level;
    unsigned raw_in_a_row; /* The frames since the last that was compressed. */
    uint8_t quick[OUT_BYTES], thorough[OUT_BYTES];
};

/* With room for the worst case, only memory can be lacking. */
static size_t must(size_t result)
{
    if (ZSTD_isError(result))
        die("out of memory while compressing");
    return result;
}

struct compressor *compressor_new(unsigned level)
{
    struct compressor *compressor = mem_resize(NULL, 1, sizeof *compressor);

    assert(level >= 1 && level <= COMPRESSION_LEVEL_MAX);
    compressor->level = level;
    compressor->raw_in_a_row = 0;
    compressor->context = ZSTD_createCCtx();
    if (!compressor->context)
        die("out of memory");
    /* The shards' checksums are taken later, and would vouch for a frame that was made wrongly. */
    must(ZSTD_CCtx_setParameter(compressor->context, ZSTD_c_checksumFlag, 1));
    return compressor;
}

void compressor_free(struct compressor *compressor)
{
    ZSTD_freeCCtx(compressor->context);
    free(compressor);
}

/* Whether a sample from all over a frame of full length has each value about equally often. */
static bool looks_random(const uint8_t *plain)
{
    uint16_t seen[UINT8_MAX + 1] = {0};
    unsigned equal_pairs = 0;

    for (size_t spot = 0; spot < SAMPLE_SPOTS; spot++) {
        const uint8_t *bytes = plain + spot * SAMPLE_STRIDE_BYTES;

        for (size_t i = 0; i < SAMPLE_SPOT_BYTES; i++)
            equal_pairs += seen[bytes[i]]++;
    }
    return equal_pairs <= SAMPLE_EQUAL_PAIRS_MAX;
}

static size_t compress_at(struct compressor *compressor, unsigned level, const uint8_t *plain,
                          size_t len, uint8_t out[OUT_BYTES])
{
    must(ZSTD_CCtx_setParameter(compressor->context, ZSTD_c_compressionLevel, (int)level));
    return must(ZSTD_compress2(compressor->context, out, OUT_BYTES, plain, len));
}

const uint8_t *compress_frame(struct compressor *compressor, const uint8_t *plain, size_t len,
                              size_t *compressed_len)
{
    bool may_skip = len == FRAME_BYTES_MAX && compressor->raw_in_a_row % TRY_EVERY_FRAMES != 0;

    assert(len > 0 && len <= FRAME_BYTES_MAX);
    compressor->raw_in_a_row++;
    if (may_skip && looks_random(plain))
        return NULL;
    *compressed_len = compress_at(compressor, 1, plain, len, compressor->quick);
    if (*compressed_len > len - div_up(len, SAVING_FRACTION))
        return NULL;
    compressor->raw_in_a_row = 0;
    if (compressor->level == 1)
        return compressor->quick;

    size_t thorough_len =
        compress_at(compressor, compressor->level, plain, len, compressor->thorough);
    if (thorough_len >= *compressed_len)
        return compressor->quick;
    *compressed_len = thorough_len;
    return compressor->thorough;
}

static pthread_once_t decoder_key_once = PTHREAD_ONCE_INIT;
static pthread_key_t decoder_key;

static void free_decoder(void *context)
{
    ZSTD_freeDCtx(context);
}

static void make_decoder_key(void)
{
    if (pthread_key_create(&decoder_key, free_decoder))
        die("cannot make a key for threads");
}

/* Making a context asks the processor what it can do, which in a virtual machine takes as long as
 * decoding a frame. So each thread keeps its own. */
static ZSTD_DCtx *decoder_of_thread(void)
{
    if (pthread_once(&decoder_key_once, make_decoder_key))
        die("cannot make a key for threads");

    ZSTD_DCtx *context = pthread_getspecific(decoder_key);
    if (context)
        return context;
    context = ZSTD_createDCtx();
    if (!context || pthread_setspecific(decoder_key, context))
        die("out of memory");
    return context;
}

bool decompress_frame(const uint8_t *stored, size_t stored_len, uint8_t *plain, size_t plain_len)
{
    /* The library would also take several frames, skippable ones, and those of its old formats. */
    if (stored_len < 4 || bytes_load(stored, 4) != ZSTD_MAGICNUMBER ||
        ZSTD_findFrameCompressedSize(stored, stored_len) != stored_len)
        return false;

    size_t len = ZSTD_decompressDCtx(decoder_of_thread(), plain, plain_len, stored, stored_len);
    return !ZSTD_isError(len) && len == plain_len;
}
