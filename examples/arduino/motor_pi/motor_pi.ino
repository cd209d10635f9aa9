// An Arduino as the DC motor's ECU. The control law is in speed_pi.c. First copy coldloop's files into this folder:
//
//     cp "$(coldloop include)"/coldloop* .
//
// Upload it, close the serial monitor, and run:
//
//     coldloop run ../../dc_motor/motor.toml --controller serial:/dev/ttyACM0
#include "coldloop_serial.h"

#ifndef CYCLES_ARE
#define CYCLES_ARE "cycles"
#endif

int coldloop_port_read() { return Serial.read(); }

void coldloop_port_write(const uint8_t *data, size_t size) { Serial.write(data, size); }

#ifdef __AVR__
// Timer 1 counts the processor's cycles, so it is not there for analogWrite or Servo.
static volatile uint16_t overflows;
extern char __heap_start;

ISR(TIMER1_OVF_vect) { overflows++; }

uint32_t coldloop_port_cycles() {
  noInterrupts();
  uint16_t low = TCNT1, high = overflows;
  if ((TIFR1 & _BV(TOV1)) && low < 0x8000) high++;  // It overflowed just now.
  interrupts();
  return (uint32_t)high << 16 | low;
}

static void start_measuring() {
  TCCR1A = 0;
  TCCR1B = _BV(CS10);
  TIMSK1 = _BV(TOIE1);
  coldloop_serial_describe_counter(CYCLES_ARE, F_CPU);
  coldloop_serial_watch_stack(&__heap_start, (void *)(RAMEND + 1));  // Leave this out if you use malloc or String.
}
#else
uint32_t coldloop_port_cycles() { return micros(); }

static void start_measuring() { coldloop_serial_describe_counter("microseconds", 1000000); }
#endif

void setup() {
  Serial.begin(115200);
  start_measuring();
}

void loop() { coldloop_serial_poll(); }
