/* Runs firmware as an Arduino Uno on simavr, with its UART on a socket: simavr_uno FIRMWARE.elf DESCRIPTOR
 *
 * The descriptor is a listening socket. As an Uno does when its port is opened, the chip resets for each connection. */
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

enum { CLOCK_HZ = 16000000, SLICE_CYCLES = 4000, BUSY_CYCLES = CLOCK_HZ / 10, IDLE_WAIT_MS = 1 };

static uint8_t sent[SLICE_CYCLES]; /* An instruction sends at most one byte. */
static size_t sent_count;
static int is_full;

static void on_byte(avr_irq_t *irq, uint32_t value, void *unused) {
    (void)irq, (void)unused;
    if (sent_count < sizeof sent) sent[sent_count++] = (uint8_t)value;
}

static void on_flow(avr_irq_t *irq, uint32_t value, void *stops) {
    (void)irq;
    if (value) is_full = stops != NULL;
}

static avr_irq_t *uart(avr_t *avr, int which) { return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), which); }

static void serve(avr_t *avr, int peer) {
    struct pollfd incoming = {.fd = peer, .events = POLLIN};
    avr_cycle_count_t busy_until = 0;
    uint32_t flags = 0; /* Or simavr would print each line, and sleep whenever the firmware polls. */
    avr_reset(avr);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    is_full = 0;
    for (;;) {
        for (avr_cycle_count_t end = avr->cycle + SLICE_CYCLES; avr->cycle < end;) {
            int state = avr_run(avr);
            if (state == cpu_Done || state == cpu_Crashed) return;
        }
        if (sent_count && send(peer, sent, sent_count, MSG_NOSIGNAL) < 0) return;
        sent_count = 0;
        for (int wait_ms = avr->cycle > busy_until ? IDLE_WAIT_MS : 0; !is_full && poll(&incoming, 1, wait_ms) > 0;) {
            uint8_t byte;
            if (read(peer, &byte, 1) != 1) return;
            avr_raise_irq(uart(avr, UART_IRQ_INPUT), byte);
            busy_until = avr->cycle + BUSY_CYCLES, wait_ms = 0;
        }
    }
}

int main(int count, char **arguments) {
    static elf_firmware_t firmware;
    avr_t *avr = avr_make_mcu_by_name("atmega328p");
    if (count != 3 || !avr || elf_read_firmware(arguments[1], &firmware)) {
        fputs("usage: simavr_uno FIRMWARE.elf DESCRIPTOR\n", stderr);
        return 2;
    }
    avr_init(avr);
    firmware.frequency = CLOCK_HZ;
    avr_load_firmware(avr, &firmware);
    avr_irq_register_notify(uart(avr, UART_IRQ_OUTPUT), on_byte, NULL);
    avr_irq_register_notify(uart(avr, UART_IRQ_OUT_XON), on_flow, NULL);
    avr_irq_register_notify(uart(avr, UART_IRQ_OUT_XOFF), on_flow, avr);
    for (int peer, on = 1; (peer = accept(atoi(arguments[2]), NULL, NULL)) >= 0; close(peer)) {
        setsockopt(peer, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        serve(avr, peer);
    }
    perror("accept");
    return 1;
}
