/* Sending and receiving, with the volume at both ends. */
#ifndef TESTS_SIM_PLOT_STREAM_H
#define TESTS_SIM_PLOT_STREAM_H

/* Send a snapshot, delete it, and receive it again. It takes an open volume, and leaves one. */
void plot_stream(void);

#endif
