/* The socket and the frames of docs/protocol.md. */
#ifndef WIRE_H
#define WIRE_H

#include <msgpack.h>
#include <stdbool.h>
#include <stdint.h>
#include <zmq.h>

#include "coldloop.h"

enum { OLDEST_PROTOCOL = 1, NEWEST_PROTOCOL = 2, MAX_SIGNALS = 1024, MAX_REASON_BYTES = 400 };
enum { MASK_BITS = 32, FLOAT_BYTES = 8 };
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

/* How a signal's words stand for its values. A word is held as a double, and a float's is its value. */
typedef struct {
    int bytes;
    double top;                     /* The largest word. */
    double resolution, first_count; /* 0 if it has no resolution. */
    int64_t period_ticks;
    double highest;                 /* Where a command saturates: a small integer's true `high`. */
} Converter;

typedef struct {
    coldloop_signal signals[MAX_SIGNALS];
    Converter converters[MAX_SIGNALS];
    int32_t count;
} SignalTable;

typedef struct {
    double *times_s, *values;
    uint32_t count;
    bool is_stimulus;
} Profile;

typedef struct {
    int64_t protocol, tick_ns, ticks;
    double timeout_s;
    SignalTable sensors, actuators;
    Profile *profiles;
    coldloop_setup controller;
    coldloop_extras extras; /* This ECU gives the preview. It records no diagnostics, and offers no tunables. */
} Setup;

/* The settings are the caller's: an offset for each reference, and the value of each stimulus. */
typedef struct {
    Header header;
    double words[MAX_SIGNALS];
    double *settings;
} SensorFrame;

typedef struct {
    Header header;
    double words[MAX_SIGNALS];
    bool saturated[MAX_SIGNALS];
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
void send_command(Wire *wire, const CommandFrame *command, const Setup *setup);
void send_failure(Wire *wire, int64_t session, const char *reason);

/* Gives nil for a missing key, so that look-ups can be chained. */
const msgpack_object *map_get(const msgpack_object *map, const char *key);
bool text_equals(const msgpack_object *object, const char *text);

/* Gives NULL, or the name of the part at fault. The setup lives in the zone. */
const char *parse_setup(const msgpack_object *map, msgpack_zone *zone, Setup *setup);
/* Leaves its result as it was if the sensor frame is malformed. */
bool parse_sensor_frame(const Frame *frame, const Setup *setup, SensorFrame *parsed);

#endif
