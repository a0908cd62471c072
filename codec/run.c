/* The one executor. It runs every step on one tile of byte columns before it moves to the next, so
 * that partial sums, and sources that several steps share, are still in the cache. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "codec/program.h"

#define TILE_BYTES ((size_t)4096)

struct run {
    const struct program *program;
    uint8_t **starts;   /* [operand]: where its first tile lies */
    uint8_t **operands; /* Those of one step, in this tile. */
};

static void run_tile(const struct run *run, size_t offset, size_t length)
{
    const struct program *program = run->program;

    for (size_t s = 0; s < program->step_count; s++) {
        const struct step *step = &program->steps[s];
        const unsigned *slots = program->operands + step->first_operand;
        uint8_t *const *starts = run->starts + step->first_operand;

        for (size_t i = 0; i < step->operand_count; i++)
            run->operands[i] = starts[i] + (slots[i] < program->symbols ? offset : 0);
        program->kernel->run(step, run->operands,
                             program->tables + step->first_weight * program->kernel->table_bytes,
                             length);
    }
}

/* The columns past the last whole unit go through padded copies in `pads`, a unit per operand. */
static void run_remainder(const struct run *run, size_t offset, size_t length, uint8_t *pads)
{
    const struct program *program = run->program;

    for (size_t s = 0; s < program->step_count; s++) {
        const struct step *step = &program->steps[s];
        const unsigned *slots = program->operands + step->first_operand;
        uint8_t *const *starts = run->starts + step->first_operand;

        for (size_t i = 0; i < step->operand_count; i++) {
            run->operands[i] = memset(pads + i * KERNEL_UNIT, 0, KERNEL_UNIT);
            if (i >= step->outputs)
                memcpy(run->operands[i], starts[i] + (slots[i] < program->symbols ? offset : 0),
                       length);
        }
        program->kernel->run(step, run->operands,
                             program->tables + step->first_weight * program->kernel->table_bytes,
                             KERNEL_UNIT);
        for (size_t i = 0; i < step->outputs; i++)
            memcpy(starts[i] + (slots[i] < program->symbols ? offset : 0), run->operands[i],
                   length);
    }
}

static size_t round_to_unit(size_t bytes)
{
    return (bytes + KERNEL_UNIT - 1) / KERNEL_UNIT * KERNEL_UNIT;
}

int pb__program_run(const struct program *program, uint8_t *const shards[], unsigned alpha,
                    size_t sub_chunk_bytes)
{
    if (!sub_chunk_bytes || !program->step_count)
        return 0;

    const size_t remainder = sub_chunk_bytes % KERNEL_UNIT, whole = sub_chunk_bytes - remainder;
    const size_t tile = sub_chunk_bytes < TILE_BYTES ? round_to_unit(sub_chunk_bytes) : TILE_BYTES;
    const size_t scratch_bytes = program->scratch_count * tile;
    const size_t pad_bytes = remainder ? program->widest_step * KERNEL_UNIT : 0;
    const size_t pointer_bytes = (program->operand_count + program->widest_step) * sizeof(void *);
    uint8_t *memory =
        aligned_alloc(KERNEL_UNIT, scratch_bytes + pad_bytes + round_to_unit(pointer_bytes));
    if (!memory)
        return -ENOMEM;

    struct run run = {program, (uint8_t **)(memory + scratch_bytes + pad_bytes), NULL};
    run.operands = run.starts + program->operand_count;
    for (size_t i = 0; i < program->operand_count; i++) {
        unsigned slot = program->operands[i];
        if (slot >= program->symbols) {
            run.starts[i] = memory + (slot - program->symbols) * tile;
        } else if (shards[slot / alpha]) {
            run.starts[i] = shards[slot / alpha] + slot % alpha * sub_chunk_bytes;
        } else {
            free(memory);
            return -EINVAL;
        }
    }

    for (size_t offset = 0; offset < whole; offset += tile)
        run_tile(&run, offset, whole - offset < tile ? whole - offset : tile);
    if (remainder)
        run_remainder(&run, whole, remainder, memory + scratch_bytes);
    free(memory);
    return 0;
}
