/* The one executor. It runs every step on one tile of byte columns before it moves to the next, so
 * that partial sums, and sources that several steps share, are still in the cache. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "codec/program.h"

#define PREFETCHED_TILE_BYTES ((size_t)4 << 10)
#define SHORT_TILE_BYTES ((size_t)8 << 10)
#define LONG_TILE_BYTES ((size_t)64 << 10)

struct run {
    const struct program *program;
    bool streaming;     /* Results go past the cache, and sources are fetched a step ahead. */
    uint8_t **starts;   /* [operand]: where its first tile lies */
    uint8_t **operands; /* Those of one step, in this tile. */
    uint8_t **upcoming; /* Those that the step after it is the first to read. */
};

/* An operand in a shard moves on with the tile. A scratch slot is one tile long, and stays. */
static uint8_t *locate(const struct run *run, size_t operand, size_t offset)
{
    const bool in_shard = run->program->operands[operand] < run->program->symbols;

    return run->starts[operand] + (in_shard ? offset : 0);
}

static struct tile tile_for(const struct run *run, const struct step *step, size_t length)
{
    const struct program *program = run->program;

    return (struct tile){
        .operands = run->operands,
        .tables = program->tables + step->first_weight * program->kernel->table_bytes,
        .length = length,
        .upcoming = run->upcoming,
    };
}

/* Each step starts on several sub-chunks that are not in the cache, and is over before the CPU has
 * learnt to fetch them ahead. So the step before it is told of them. Returns their number. */
static size_t list_upcoming(const struct run *run, const struct step *step, size_t offset)
{
    size_t count = 0;

    for (size_t i = step->first_operand; i < step->first_operand + step->operand_count; i++)
        if (run->program->first_reads[i])
            run->upcoming[count++] = locate(run, i, offset);
    return count;
}

/* `more` says that another tile of this length follows. */
static void run_step(const struct run *run, const struct step *step, size_t offset, size_t length,
                     bool more)
{
    const struct program *program = run->program;
    const bool last_step = step + 1 == program->steps + program->step_count;
    struct tile tile = tile_for(run, step, length);

    if (run->streaming && !last_step)
        tile.upcoming_count = list_upcoming(run, step + 1, offset);
    else if (run->streaming && more)
        tile.upcoming_count = list_upcoming(run, program->steps, offset + length);
    for (size_t i = 0; i < step->operand_count; i++)
        run->operands[i] = locate(run, step->first_operand + i, offset);
    for (unsigned i = 0; run->streaming && i < step->stores; i++)
        if ((uintptr_t)run->operands[i] % KERNEL_UNIT == 0)
            tile.streams |= step->last_uses & 1U << i;
    program->kernel->run(step, &tile);
}

/* The columns past the last whole unit go through padded copies in `pads`, a unit per operand. */
static void run_step_padded(const struct run *run, const struct step *step, size_t offset,
                            size_t length, uint8_t *pads)
{
    const struct tile tile = tile_for(run, step, KERNEL_UNIT);

    for (size_t i = 0; i < step->operand_count; i++) {
        run->operands[i] = memset(pads + i * KERNEL_UNIT, 0, KERNEL_UNIT);
        if (i >= step->stores)
            memcpy(run->operands[i], locate(run, step->first_operand + i, offset), length);
    }
    run->program->kernel->run(step, &tile);
    for (size_t i = 0; i < step->stores; i++)
        memcpy(locate(run, step->first_operand + i, offset), pads + i * KERNEL_UNIT, length);
}

static void run_tiles(const struct run *run, size_t bytes, size_t tile_bytes, uint8_t *pads)
{
    const struct program *program = run->program;
    const size_t remainder = bytes % KERNEL_UNIT, whole = bytes - remainder;

    for (size_t offset = 0; offset < whole; offset += tile_bytes) {
        const size_t left = whole - offset, length = left < tile_bytes ? left : tile_bytes;

        for (size_t s = 0; s < program->step_count; s++)
            run_step(run, &program->steps[s], offset, length, left >= 2 * length);
    }
    for (size_t s = 0; remainder && s < program->step_count; s++)
        run_step_padded(run, &program->steps[s], whole, remainder, pads);
    if (run->streaming)
        program->kernel->end_streams();
}

static size_t round_to_unit(size_t bytes)
{
    return (bytes + KERNEL_UNIT - 1) / KERNEL_UNIT * KERNEL_UNIT;
}

/* Short tiles keep what steps share in L2. A codeword that comes from further away is fetched
 * a step ahead by a fused kernel, and two steps' sources should then fit in L1. Any other kernel
 * gains more from long runs, which the CPU can follow, so far as the partial sums stay small. */
static size_t choose_tile(const struct program *program, size_t sub_chunk_bytes, bool large)
{
    size_t tile = large ? LONG_TILE_BYTES : SHORT_TILE_BYTES;

    if (large && program->kernel->fused)
        tile = PREFETCHED_TILE_BYTES;
    while (tile > SHORT_TILE_BYTES && program->scratch_count * tile > LONG_TILE_BYTES / 2)
        tile /= 2;
    return sub_chunk_bytes < tile ? round_to_unit(sub_chunk_bytes) : tile;
}

int pb__program_run(const struct program *program, uint8_t *const shards[], unsigned alpha,
                    size_t sub_chunk_bytes)
{
    if (!sub_chunk_bytes || !program->step_count)
        return 0;

    const bool large = sub_chunk_bytes >= STREAM_BYTES / program->symbols;
    const size_t tile = choose_tile(program, sub_chunk_bytes, large);
    const size_t scratch_bytes = program->scratch_count * tile;
    const size_t pad_bytes = sub_chunk_bytes % KERNEL_UNIT ? program->widest_step * KERNEL_UNIT : 0;
    const size_t pointer_bytes =
        (program->operand_count + 2 * program->widest_step) * sizeof(void *);
    /* One block holds the scratch slots, then the pads, then the arrays of pointers. */
    uint8_t *memory =
        aligned_alloc(KERNEL_UNIT, scratch_bytes + pad_bytes + round_to_unit(pointer_bytes));
    if (!memory)
        return -ENOMEM;

    struct run run = {
        .program = program,
        .streaming = program->kernel->fused && large,
        .starts = (uint8_t **)(memory + scratch_bytes + pad_bytes),
    };
    run.operands = run.starts + program->operand_count;
    run.upcoming = run.operands + program->widest_step;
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
    run_tiles(&run, sub_chunk_bytes, tile, memory + scratch_bytes);
    free(memory);
    return 0;
}
