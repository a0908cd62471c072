/* The kernel for every other CPU, on ISA-L's vector routines. */
#include <isa-l/erasure_code.h>
#include <string.h>

#include "codec/kernels/kernel.h"

#define TABLE_BYTES 32

typedef uint8_t block __attribute__((vector_size(16), aligned(1), may_alias));

/* ISA-L's own xor_gen wants aligned buffers. */
static void add(uint8_t *to, const uint8_t *from, size_t length)
{
    for (size_t at = 0; at < length; at += sizeof(block))
        *(block *)(to + at) ^= *(const block *)(from + at);
}

static void run(const struct step *step, const struct tile *tile)
{
    uint8_t **outputs = (uint8_t **)tile->operands, **source = outputs + step->outputs;
    uint8_t *table = (uint8_t *)tile->tables;
    const size_t length = tile->length;

    if (step->singles)
        ec_encode_data((int)length, (int)step->singles, (int)step->outputs, table, source, outputs);
    source += step->singles;
    table += (size_t)step->singles * step->outputs * TABLE_BYTES;

    for (unsigned o = 0; o < step->outputs; o++) {
        if (!step->singles)
            memset(outputs[o], 0, length);
        for (unsigned i = 0; i < step->adds[o]; i++)
            add(outputs[o], *source++, length);
        for (unsigned i = 0; i < step->products[o]; i++, table += TABLE_BYTES)
            ec_encode_data_update((int)length, 1, 1, 0, table, *source++, &outputs[o]);
    }
}

static bool supported(void)
{
    return true;
}

const struct kernel pb__kernel_isal = {
    .name = "isa-l",
    .supported = supported,
    .table_bytes = TABLE_BYTES,
    .make_table = gf_vect_mul_init,
    .run = run,
};
