/* Runs a controller with the two functions of coldloop.h on a microcontroller, behind a serial line.
 *
 * Build coldloop_serial.c and your controller into the firmware, write the three coldloop_port functions, and call
 * coldloop_serial_poll in the main loop. Then, on the host:
 *
 *     coldloop run --mode lockstep --controller serial:/dev/ttyACM0 --baud 115200
 */
#ifndef COLDLOOP_SERIAL_H
#define COLDLOOP_SERIAL_H

#include <stddef.h>
#include <stdint.h>

#include "coldloop.h"

/* The memory for a run's signals, settings and frames. If a run needs more, the host says how much. */
#ifndef COLDLOOP_SERIAL_BYTES
#define COLDLOOP_SERIAL_BYTES (100 * sizeof(double))
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* Yours: the next byte from the host, or -1 if there is none. */
int coldloop_port_read(void);

/* Yours: send all of these bytes, or copy them, before you return. */
void coldloop_port_write(const uint8_t *data, size_t size);

/* Yours: a counter that rises, and wraps at 2^32; or always 0 if there is none. */
uint32_t coldloop_port_cycles(void);

/* Ours: takes the bytes that have come, and answers each whole frame. It calls coldloop_start and coldloop_step. */
void coldloop_serial_poll(void);

/* Optional, before the first poll: says what coldloop_port_cycles counts, if that is not "cycles", and how many of
 * them make a second, or 0. With a rate, coldloop bench can tell the step's time from the line's. */
void coldloop_serial_describe_counter(const char *unit, uint32_t per_second);

/* Optional, before the first poll: measures the high-water mark of a stack that grows down from `top` and may
 * reach `limit`. Each run overwrites the unused part with a pattern, so no heap may lie between the two. */
void coldloop_serial_watch_stack(void *limit, void *top);

#ifdef __cplusplus
}
#endif
#endif
