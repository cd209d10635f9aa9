/* The socket and the frames of docs/protocol.md. */
#ifndef WIRE_H
#define WIRE_H

#include <msgpack.h>
#include <stdbool.h>
#include <stdint.h>
#include <zmq.h>

#include "coldloop.h"

enum { PROTOCOL = 1, MAX_SIGNALS = 32, MAX_REASON_BYTES = 400 };
enum { HELLO = 1, WELCOME, READY, SENSORS, COMMAND, PROBE, ECHO, END, REFUSE, WAIT };

typedef struct {
    void *context, *socket;
    zmq_msg_t received;
    msgpack_zone zone;
    msgpack_sbuffer outgoing;
    msgpack_packer packer;
} Wire;

typedef struct {
    int64_t kind, session, sequence, time_ns;
} Header;

/* The payload is valid until the next wire_receive. */
typedef struct {
    Header header;
    const msgpack_object *payload;
    uint32_t payload_count;
} Frame;

typedef struct {
    coldloop_signal signals[MAX_SIGNALS];
    double tops[MAX_SIGNALS];
    int32_t count;
} SignalTable;

typedef struct {
    double *times_s, *values;
    uint32_t count;
} Profile;

typedef struct {
    int64_t tick_ns, ticks;
    double timeout_s;
    SignalTable sensors, actuators;
    Profile *profiles;
    coldloop_setup controller;
    coldloop_extras extras; /* This ECU gives the preview. It records no diagnostics, and offers no tunables. */
} Setup;

/* The offsets are the caller's, with room for each reference. */
typedef struct {
    Header header;
    uint16_t words[MAX_SIGNALS];
    double *offsets;
} SensorFrame;

typedef struct {
    Header header;
    uint16_t words[MAX_SIGNALS];
    uint32_t saturated;
    uint64_t count, history;
    int64_t decode_ns, control_ns, encode_ns;
} CommandFrame;

/* After a failure, errno tells why. Call wire_close either way. */
bool wire_open(Wire *wire, const char *address);
void wire_close(Wire *wire);
void wire_wait(Wire *wire, long timeout_ms);
/* Gives the next waiting frame that is sound, or false if there is none. */
bool wire_receive(Wire *wire, Frame *frame);

void send_hello(Wire *wire);
void send_ready(Wire *wire, int64_t session, const char *name);
void send_command(Wire *wire, const CommandFrame *command, int32_t actuator_count);
void send_failure(Wire *wire, int64_t session, const char *reason);

/* Gives nil for a missing key, so that look-ups can be chained. */
const msgpack_object *map_get(const msgpack_object *map, const char *key);
bool text_equals(const msgpack_object *object, const char *text);

/* Gives NULL, or the name of the part at fault. The setup lives in the zone. */
const char *parse_setup(const msgpack_object *map, msgpack_zone *zone, Setup *setup);
/* Leaves its result as it was if the sensor frame is malformed. */
bool parse_sensor_frame(const Frame *frame, const Setup *setup, SensorFrame *parsed);

#endif
