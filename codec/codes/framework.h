/* The piggybacking framework of Rashmi, Shah and Ramchandran, as the steps that its designs take:
 * start from instances of a base code, add piggybacks to parities, transform a node.
 *
 * Nodes are numbered from 0, so parity i is node k + i. An instance is the paper's substripe. A
 * base code may keep several rows on each node; the steps treat all rows of an instance alike. */
#ifndef CODEC_CODES_FRAMEWORK_H
#define CODEC_CODES_FRAMEWORK_H

#include "codec/codes/families.h"

/* A systematic base code. */
struct base {
    unsigned rows;

    /* The weight of row t of data node j in row s of parity i. */
    uint8_t (*weight)(const pb_code *code, unsigned i, unsigned s, unsigned j, unsigned t);
};

/* Reed-Solomon from a Cauchy matrix, scaled so that parity 0 is plain XOR. */
extern const struct base pb__cauchy;
struct base pb__evenodd_base(unsigned k);

struct design {
    pb_code *code;
    struct base base;
    unsigned instances;
};

/* Fill the code with as many independent instances of the base code as its alpha holds. */
struct design pb__instances(pb_code *code, struct base base);

/* Add `weight` times what `node` stores in instance `from` to parity i in instance `onto`. */
void pb__piggyback(struct design *design, unsigned i, unsigned onto, unsigned node, unsigned from,
                   uint8_t weight);

/* The same with, as the piggyback, the part of the base code's parity `like` that comes from data
 * node j. */
void pb__piggyback_share(struct design *design, unsigned i, unsigned onto, unsigned j,
                         unsigned from, unsigned like, uint8_t weight);

/* Within parity i, add instance `from` to instance `onto`. The node holds the same information. */
void pb__transform(struct design *design, unsigned i, unsigned onto, unsigned from);

/* Let the repair of node `lost` read one instance from a run of nodes, or from one node. */
void pb__read_nodes(struct design *design, unsigned lost, struct span nodes, unsigned instance);
void pb__read_node(struct design *design, unsigned lost, unsigned node, unsigned instance);

/* Cheap repair of every parity but the first. Where onto[s] is not 0, the sum of those parities in
 * instance s rides on parity 0 in instance onto[s]. */
void pb__repair_parities(struct design *design, const unsigned *onto);

/* Design 1, on any base code. */
void pb__design1(pb_code *code, struct base base);

#endif
