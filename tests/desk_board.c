/* A board without a chip: coldloop_serial.c on this host. As a library its line is two buffers; built with -DPROGRAM,
 * it is the standard streams. */
#include <stdio.h>
#include <string.h>

#include "coldloop_serial.h"

uint32_t counter, counts_per_reading = 100;

uint32_t coldloop_port_cycles(void) { return counter += counts_per_reading; }

#ifdef PROGRAM
int coldloop_port_read(void) { return getchar(); }

void coldloop_port_write(const uint8_t *data, size_t size) { fwrite(data, 1, size, stdout); }

int main(void) {
    coldloop_serial_poll();
    return 0;
}
#else
static const uint8_t *incoming, *incoming_end;
static uint8_t *outgoing;

int coldloop_port_read(void) { return incoming < incoming_end ? *incoming++ : -1; }

void coldloop_port_write(const uint8_t *data, size_t size) {
    memcpy(outgoing, data, size);
    outgoing += size;
}

int exchange(const uint8_t *data, int size, uint8_t *replies) {
    incoming = data, incoming_end = data + size, outgoing = replies;
    coldloop_serial_poll();
    return (int)(outgoing - replies);
}
#endif
