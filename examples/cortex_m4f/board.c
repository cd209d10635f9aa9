/* All that a bare Cortex-M4F needs besides the controller: a start, a UART and a counter.
 * This one is QEMU's mps2-an386, run with -icount shift=7. */
#include <string.h>

#include "coldloop_serial.h"

typedef struct {
    volatile uint32_t data, state, control, interrupts, divider;
} Uart;

typedef struct {
    volatile uint32_t control, value, reload;
} Timer;

#define UART ((Uart *)0x40004000)
#define TIMER ((Timer *)0x40000000)
#define NVIC_ENABLE (*(volatile uint32_t *)0xE000E100)
#define NVIC_CLEAR_PENDING (*(volatile uint32_t *)0xE000E280)
#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define RESET_CONTROL (*(volatile uint32_t *)0xE000ED0C)

enum { CLOCK_HZ = 25000000, BAUD = 115200, UART_RX_IRQ = 0 };
enum { TX = 1, RX = 2, RX_INTERRUPT = 8 };

extern char data_in_flash[], data_start[], data_end[], bss_start[], bss_end[], stack_limit[], stack_top[];

int coldloop_port_read(void) { return UART->state & RX ? (int)(UART->data & 0xFF) : -1; }

void coldloop_port_write(const uint8_t *data, size_t size) {
    while (size--) {
        while (UART->state & TX) {}
        UART->data = *data++;
    }
}

/* QEMU does not model cycles. It gives each instruction 128 ns, which is 3.2 counts of this falling timer.
 * On a real chip, return DWT->CYCCNT. */
uint32_t coldloop_port_cycles(void) {
    static uint32_t last, instructions = 1;
    uint32_t now = TIMER->value;
    instructions += (uint32_t)(((uint64_t)(last - now) * 5 + 8) / 16);
    last = now;
    return instructions;
}

/* Interrupts stay masked. One that is pending still ends the sleep. */
static void sleep_until_a_byte_comes(void) {
    UART->interrupts = RX;
    NVIC_CLEAR_PENDING = 1u << UART_RX_IRQ;
    if (!(UART->state & RX)) __asm volatile("wfi");
}

void on_reset(void) {
    __asm volatile("cpsid i");
    COPROCESSOR_ACCESS |= 0xFu << 20; /* The floating-point unit. */
    __asm volatile("dsb\n isb" ::: "memory");
    memcpy(data_start, data_in_flash, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));

    UART->divider = CLOCK_HZ / BAUD;
    UART->control = TX | RX | RX_INTERRUPT;
    NVIC_ENABLE = 1u << UART_RX_IRQ;
    TIMER->reload = UINT32_MAX;
    TIMER->control = 1;

    coldloop_serial_describe_counter("emulated instructions", 0);
    coldloop_serial_watch_stack(stack_limit, stack_top);
    for (;;) {
        coldloop_serial_poll();
        sleep_until_a_byte_comes();
    }
}

/* The host prints this with its news that the board has restarted. */
static void on_fault(void) {
    static const uint8_t TEXT[] = "hard fault\n";
    coldloop_port_write(TEXT, sizeof TEXT - 1);
    RESET_CONTROL = 0x05FA0004;
    for (;;) {}
}

__attribute__((section(".vectors"), used)) static const struct {
    void *stack;
    void (*handlers[3])(void);
} VECTORS = {stack_top, {on_reset, on_fault, on_fault}};
