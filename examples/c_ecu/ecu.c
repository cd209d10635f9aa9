/* An ECU that follows docs/protocol.md in both its versions, for a controller with the functions of coldloop.h. */
#include <arpa/inet.h>
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "wire.h"

enum { EXIT_COMPLETED = 0, EXIT_BAD_ARGUMENTS = 2, EXIT_FAILED = 3 };
enum { RESEND_MS = 100, WELCOME_WAIT_S = 600, BUSY_WAIT_S = 1, HISTORY_BITS = 52 };

typedef enum { GREETING, ANNOUNCING, ANSWERING, COMPLETED, FAILED } State;

typedef struct {
    int64_t session;
    Setup setup;
    SensorFrame newest;
    Header probe;
    bool is_asked, is_probed;
    CommandFrame last; /* Its count is 0 until a tick has been computed. */
    double *references, commands[MAX_SIGNALS];
    int64_t heard_ns, sent_ns, busy_since_ns;
} Run;

typedef struct {
    Wire wire;
    msgpack_zone run_zone;
    State state;
    Run run;
    char message[MAX_REASON_BYTES];
} Ecu;

static volatile sig_atomic_t is_interrupted;

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

static double seconds_since(int64_t then_ns) { return (double)(now_ns() - then_ns) / 1e9; }

static bool is_over(const Ecu *ecu) { return ecu->state == COMPLETED || ecu->state == FAILED; }

__attribute__((format(printf, 2, 3))) static void fail(Ecu *ecu, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(ecu->message, sizeof ecu->message, format, arguments);
    va_end(arguments);
    /* The plant's names and reasons may hold anything, and the message must stay one line of valid text. */
    for (char *c = ecu->message; *c; c++)
        if (*c < ' ' || *c > '~') *c = '?';
    ecu->state = FAILED;
}

static void fail_with_reason(Ecu *ecu, const char *what, const msgpack_object *map) {
    const msgpack_object *reason = map_get(map, "reason");
    if (reason->type != MSGPACK_OBJECT_STR) fail(ecu, "%s", what);
    else fail(ecu, "%s: %.*s", what, (int)reason->via.str.size, reason->via.str.ptr);
    ecu->run.session = 0; /* The plant knows already, and needs no END. */
}

static double decode_word(const coldloop_signal *signal, const Converter *converter, double word) {
    if (converter->bytes == FLOAT_BYTES) return word;
    if (!converter->resolution) return signal->low + word / converter->top * (signal->high - signal->low);
    return fmin(fmax((converter->first_count + word) * converter->resolution, signal->low), signal->high);
}

static double encode_value(const coldloop_signal *signal, const Converter *converter, double value) {
    if (converter->bytes == FLOAT_BYTES) return value;
    if (converter->resolution) return floor(value / converter->resolution - converter->first_count + 0.5);
    return floor((value - signal->low) / (signal->high - signal->low) * converter->top + 0.5);
}

/* The command still holds the last one's words, and an actuator keeps its own for the rest of its period. */
static void encode_commands(const SignalTable *table, const double *commands, int64_t tick, CommandFrame *command) {
    for (int i = 0; i < table->count; i++) {
        const coldloop_signal *signal = &table->signals[i];
        const Converter *converter = &table->converters[i];
        if (command->count && tick / converter->period_ticks == command->header.sequence / converter->period_ticks) continue;
        double low = signal->low, high = converter->highest;
        double limited = commands[i] < low ? low : commands[i] > high ? high : commands[i];
        command->saturated[i] = limited != commands[i];
        command->words[i] = encode_value(signal, converter, limited);
    }
}

static double profile_at(const Profile *profile, double time_s) {
    const double *times_s = profile->times_s, *values = profile->values;
    uint32_t before = 0, after = profile->count - 1;
    if (time_s <= times_s[before]) return values[before];
    if (time_s >= times_s[after]) return values[after];
    while (after - before > 1) {
        uint32_t middle = before + (after - before) / 2;
        if (times_s[middle] <= time_s) before = middle;
        else after = middle;
    }
    double share = (time_s - times_s[before]) / (times_s[after] - times_s[before]);
    return values[before] + share * (values[after] - values[before]);
}

static void decode_sensors(Run *run, double *sensors) {
    const Setup *setup = &run->setup;
    double *reference = run->references;
    for (int i = 0; i < setup->sensors.count; i++)
        sensors[i] = decode_word(&setup->sensors.signals[i], &setup->sensors.converters[i], run->newest.words[i]);
    for (int ahead = 0; ahead <= setup->extras.preview_ticks; ahead++) {
        double time_s = (double)((run->newest.header.sequence + ahead) * setup->tick_ns) / 1e9;
        for (int i = 0; i < setup->controller.reference_count; i++) {
            const Profile *profile = &setup->profiles[i];
            double setting = run->newest.settings[i];
            *reference++ = profile->is_stimulus ? setting : profile_at(profile, time_s) + setting;
        }
    }
}

static uint64_t history_at(int64_t tick, const CommandFrame *last) {
    int64_t gap_ticks = tick - last->header.sequence;
    if (last->count == 0 || gap_ticks > HISTORY_BITS) return 0;
    return ((last->history << 1 | 1) << (gap_ticks - 1)) & ((UINT64_C(1) << HISTORY_BITS) - 1);
}

static bool step_controller(Ecu *ecu, int64_t tick, const double *sensors) {
    Run *run = &ecu->run;
    const SignalTable *actuators = &run->setup.actuators;
    int32_t code = coldloop_step(tick, sensors, run->references, run->commands);
    if (code) fail(ecu, "the controller returned %" PRId32 " at tick %" PRId64, code, tick);
    for (int i = 0; i < actuators->count && !is_over(ecu); i++)
        if (!isfinite(run->commands[i]))
            fail(ecu, "the controller gave %g for %s at tick %" PRId64, run->commands[i], actuators->signals[i].name,
                 tick);
    return !is_over(ecu);
}

static bool compute_command(Ecu *ecu) {
    Run *run = &ecu->run;
    CommandFrame *command = &run->last;
    int64_t tick = run->newest.header.sequence;
    double sensors[MAX_SIGNALS];
    int64_t started_ns = now_ns();
    decode_sensors(run, sensors);
    int64_t decoded_ns = now_ns();
    if (!step_controller(ecu, tick, sensors)) return false;
    int64_t stepped_ns = now_ns();
    encode_commands(&run->setup.actuators, run->commands, tick, command);
    command->history = history_at(tick, command);
    command->header = run->newest.header;
    command->header.kind = COMMAND;
    command->count++;
    command->decode_ns = decoded_ns - started_ns;
    command->control_ns = stepped_ns - decoded_ns;
    command->encode_ns = now_ns() - stepped_ns;
    return true;
}

static void answer_frames(Ecu *ecu) {
    Run *run = &ecu->run;
    if (run->is_asked) {
        bool is_repeat = run->last.count > 0 && run->newest.header.sequence == run->last.header.sequence;
        if (is_repeat || compute_command(ecu)) send_command(&ecu->wire, &run->last, &run->setup);
    }
    if (run->is_probed && !is_over(ecu)) {
        CommandFrame echo = {.header = run->probe};
        echo.header.kind = ECHO;
        send_command(&ecu->wire, &echo, &run->setup);
    }
    run->is_asked = run->is_probed = false;
}

static void begin_greeting(Ecu *ecu) {
    msgpack_zone_clear(&ecu->run_zone);
    ecu->run = (Run){.heard_ns = now_ns()};
    ecu->state = GREETING;
}

static bool allocate_references(Ecu *ecu) {
    size_t size = (size_t)ecu->run.setup.controller.reference_count * sizeof(double);
    ecu->run.references = msgpack_zone_malloc(&ecu->run_zone, size * (1 + COLDLOOP_MAX_PREVIEW_TICKS));
    ecu->run.newest.settings = msgpack_zone_malloc(&ecu->run_zone, size);
    return ecu->run.references && ecu->run.newest.settings;
}

static void on_welcome(Ecu *ecu, const Frame *frame) {
    Run *run = &ecu->run;
    int32_t code;
    run->session = frame->header.session;
    const char *bad_part = parse_setup(frame->payload, &ecu->run_zone, &run->setup);
    if (bad_part) fail(ecu, "the plant's setup has a bad or missing '%s'", bad_part);
    else if (!allocate_references(ecu)) fail(ecu, "out of memory");
    else if ((code = coldloop_start(&run->setup.controller)))
        fail(ecu, "the controller refused the run with code %" PRId32, code);
    else if ((uint32_t)run->setup.extras.preview_ticks > COLDLOOP_MAX_PREVIEW_TICKS)
        fail(ecu, "the controller may ask for 0 to %d ticks of preview", COLDLOOP_MAX_PREVIEW_TICKS);
    else ecu->state = ANNOUNCING;
    run->heard_ns = now_ns();
    run->sent_ns = 0;
}

static void on_refuse(Ecu *ecu, const msgpack_object *map) {
    const msgpack_object *cause = map_get(map, "cause");
    Run *run = &ecu->run;
    if (text_equals(cause, "session")) {
        if (ecu->state != GREETING) begin_greeting(ecu);
    } else if (text_equals(cause, "busy")) {
        if (!run->busy_since_ns) run->busy_since_ns = now_ns();
        run->heard_ns = now_ns(); /* Or a short timeout_s would hide the real reason. */
        if (seconds_since(run->busy_since_ns) > BUSY_WAIT_S) fail_with_reason(ecu, "the plant is busy", map);
    } else {
        fail_with_reason(ecu, "the plant refused this ECU", map);
    }
}

static void on_end(Ecu *ecu, const msgpack_object *map) {
    const msgpack_object *completed = map_get(map, "completed");
    if (completed->type != MSGPACK_OBJECT_BOOLEAN) return;
    if (completed->via.boolean) ecu->state = COMPLETED;
    else fail_with_reason(ecu, "the plant ended the run early", map);
}

static void on_sensors(Ecu *ecu, const Frame *frame) {
    Run *run = &ecu->run;
    /* The newest sensor frame is kept after its command, so this also drops ticks older than the last answered. */
    if (frame->header.sequence < run->newest.header.sequence) return;
    if (!parse_sensor_frame(frame, &run->setup, &run->newest)) return;
    run->is_asked = true;
    ecu->state = ANSWERING;
}

static void on_probe(Ecu *ecu, const Frame *frame) {
    ecu->run.probe = frame->header;
    ecu->run.is_probed = true;
    ecu->state = ANSWERING;
}

static void on_frame(Ecu *ecu, const Frame *frame) {
    int64_t kind = frame->header.kind;
    if (kind == REFUSE) {
        on_refuse(ecu, frame->payload);
    } else if (ecu->state == GREETING) {
        if (kind == WELCOME && frame->header.session) on_welcome(ecu, frame);
    } else if (frame->header.session == ecu->run.session) {
        ecu->run.heard_ns = now_ns();
        if (kind == SENSORS) on_sensors(ecu, frame);
        else if (kind == PROBE) on_probe(ecu, frame);
        else if (kind == END) on_end(ecu, frame->payload);
    }
}

static void repeat_handshake(Ecu *ecu) {
    if (seconds_since(ecu->run.sent_ns) < RESEND_MS / 1e3) return;
    ecu->run.sent_ns = now_ns();
    if (ecu->state == GREETING) send_hello(&ecu->wire);
    else send_ready(&ecu->wire, ecu->run.session, "c-ecu");
}

static void check_for_stop(Ecu *ecu) {
    double limit_s = ecu->state == GREETING ? WELCOME_WAIT_S : ecu->run.setup.timeout_s;
    if (is_interrupted) fail(ecu, "the ECU was interrupted");
    else if (seconds_since(ecu->run.heard_ns) > limit_s) fail(ecu, "nothing came from the plant for %g s", limit_s);
}

static void serve(Ecu *ecu) {
    Frame frame;
    begin_greeting(ecu);
    while (!is_over(ecu)) {
        if (ecu->state == ANSWERING) answer_frames(ecu);
        else repeat_handshake(ecu);
        if (!is_over(ecu)) wire_wait(&ecu->wire, RESEND_MS);
        while (!is_over(ecu) && wire_receive(&ecu->wire, &frame)) on_frame(ecu, &frame);
        if (!is_over(ecu)) check_for_stop(ecu);
    }
    if (ecu->state == FAILED && ecu->run.session) send_failure(&ecu->wire, ecu->run.session, ecu->message);
}

static bool parse_address(const char *address, char *host, size_t host_size) {
    if (strncmp(address, "tcp://", strlen("tcp://"))) return false;
    const char *start = address + strlen("tcp://"), *colon = strrchr(start, ':');
    if (!colon || colon == start || colon[1 + strspn(colon + 1, "0123456789")]) return false;
    long port = strtol(colon + 1, NULL, 10);
    int length = snprintf(host, host_size, "%.*s", (int)(colon - start), start);
    return port >= 1 && port <= UINT16_MAX && (size_t)length < host_size;
}

static bool is_loopback(const char *host) {
    struct in_addr ipv4;
    if (inet_pton(AF_INET, host, &ipv4) == 1) return ntohl(ipv4.s_addr) >> 24 == 127;
    return !strcmp(host, "localhost") || !strcmp(host, "[::1]");
}

static const char *parse_arguments(int count, char **arguments) {
    const char *address = NULL;
    int address_count = 0;
    bool is_insecure = false;
    char host[256];
    for (int i = 1; i < count; i++) {
        if (!strcmp(arguments[i], "--insecure")) is_insecure = true;
        else if (address_count++ == 0) address = arguments[i];
    }
    if (address_count != 1 || !parse_address(address, host, sizeof host))
        fputs("usage: ecu [--insecure] tcp://HOST:PORT\n", stderr);
    else if (!is_insecure && !is_loopback(host))
        fprintf(stderr, "ecu: %s is not a loopback address and this ECU has no keys; --insecure allows it\n", host);
    else return address;
    return NULL;
}

static void on_signal(int number) { is_interrupted = number; }

int main(int count, char **arguments) {
    static Ecu ecu;
    const char *address = parse_arguments(count, arguments);
    if (!address) return EXIT_BAD_ARGUMENTS;
    signal(SIGINT, on_signal);
    signal(SIGTERM, on_signal);
    if (wire_open(&ecu.wire, address) && msgpack_zone_init(&ecu.run_zone, MSGPACK_ZONE_CHUNK_SIZE)) {
        serve(&ecu);
        msgpack_zone_destroy(&ecu.run_zone);
    } else {
        fail(&ecu, "cannot connect to %s: %s", address, zmq_strerror(errno));
    }
    wire_close(&ecu.wire);
    if (ecu.state == COMPLETED) printf("ecu: the run completed, with %" PRIu64 " ticks computed\n", ecu.run.last.count);
    else fprintf(stderr, "ecu: %s\n", ecu.message);
    return ecu.state == COMPLETED ? EXIT_COMPLETED : EXIT_FAILED;
}
