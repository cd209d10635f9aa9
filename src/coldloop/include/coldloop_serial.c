/* The board's end of coldloop's serial protocol, which docs/serial-protocol.md specifies. C99, with no heap. */
#include "coldloop_serial.h"

#include <float.h>
#include <string.h>

enum { NEWEST_VERSION = 2, HEAD_BYTES = 5, CHECKSUM_BYTES = 4, MIN_FRAME_BYTES = 32, FULL_BLOCK = 0xFF };
enum { HELLO = 1, BEGIN, ITEM, START, DESCRIBE, STEP, REPLY = 0x80, REFUSAL = 0xFF };
enum { DAMAGED = 1, NO_SESSION, MALFORMED, NO_ROOM, OWN_CODE, BAD_EXTRAS, NOT_FINITE, STACK_FULL };
enum { IDLE, GREETED, FILLING, RUNNING };
enum { WITHIN, BELOW, ABOVE };
enum { FLOAT = 0, BITS = 0x3F, HAS_RESOLUTION = 0x40, IS_WHOLE = 0x80 };
#define STIMULUS UINT16_MAX
#ifdef __GNUC__ /* A copy of such a function at each of its calls would only take flash. */
#define SHARED static __attribute__((noinline))
#else
#define SHARED static
#endif
#define CRC_RESIDUE UINT32_C(0xDEBB20E3)
#define STACK_PAINT UINT32_C(0xC01D100F)

/* One frame lies at the bottom, first the request and then its reply. The run's tables are taken from the top. */
static union {
    uint8_t bytes[COLDLOOP_SERIAL_BYTES];
    double real;
    void *pointer;
} memory;

static struct {
    size_t size, at;    /* Reading: its length and the next byte. Writing: its length and the open block's code. */
    uint32_t crc;
    uint8_t block_left; /* Receiving: how many bytes of the block are still to come. */
    uint8_t owes_zero, is_begun, is_bad;
} frame;

/* A signal with a resolution has the values (first_count + word) * resolution. */
typedef struct {
    double resolution, first_count;
} grid;

static struct {
    coldloop_setup setup;
    coldloop_extras extras;
    coldloop_signal *signals; /* Sensors, actuators, references. */
    coldloop_setting *settings;
    uint8_t *forms;           /* Each sensor's and actuator's bits, and how its words stand for values. */
    grid *grids;              /* Only if a signal has a resolution. */
    double *values;           /* The sensors', and then the commands. */
    double *references;
    size_t taken;
    int32_t items, code;
    uint32_t next_tick, cycles, first_count, stack_bytes;
    uint16_t session, sequence;
    uint8_t version, stage, kind, refusal, history, described, has_counter, counter_moves;
} run;

static struct {
    const char *unit;
    uint32_t per_second;
    uintptr_t stack_limit, stack_top, stack_now;
} board;

/* ---- Memory ---- */

static size_t room(void) { return sizeof memory.bytes - run.taken; }

/* Refuses the run if the request in hand, or a new greeting, would no longer fit. */
SHARED void *take(size_t count, size_t size, size_t alignment) {
    size_t kept = (frame.size > MIN_FRAME_BYTES ? frame.size : (size_t)MIN_FRAME_BYTES) + alignment - 1;
    if (room() < kept || count > (room() - kept) / size) {
        run.refusal = NO_ROOM;
        return NULL;
    }
    run.taken = sizeof memory.bytes - ((room() - count * size) & ~(alignment - 1));
    return memset(memory.bytes + room(), 0, count * size);
}

/* ---- The stack's high-water mark ---- */

static void note_stack(void) {
    volatile uint8_t here = 0;
    board.stack_now = (uintptr_t)&here;
}

static void paint_stack(void) {
    void (*volatile never_inlined)(void) = note_stack; /* So its variable lies below all that is in use. */
    never_inlined();
    if (board.stack_now > board.stack_top) board.stack_top = 0; /* We are on another stack. */
    for (uintptr_t at = board.stack_limit; board.stack_top && at + 4 <= board.stack_now; at += 4)
        *(volatile uint32_t *)at = STACK_PAINT;
}

static void measure_stack(void) {
    uintptr_t at = board.stack_limit;
    if (!board.stack_top) return;
    while (at < board.stack_now && *(volatile uint32_t *)at == STACK_PAINT) at += 4;
    run.stack_bytes = (uint32_t)(board.stack_top - at);
    if (at == board.stack_limit) run.refusal = STACK_FULL;
}

/* ---- Fields ---- */

SHARED void add_to_crc(uint8_t byte) {
    uint32_t crc = frame.crc ^ byte;
    for (uint8_t bit = 0; bit < 8; bit++) crc = crc & 1 ? crc >> 1 ^ UINT32_C(0xEDB88320) : crc >> 1;
    frame.crc = crc;
}

/* Where a double keeps the byte that has this place on the wire. */
static size_t place_of(size_t index) {
    const uint16_t one = 1;
    return *(const uint8_t *)&one ? index : sizeof(double) - 1 - index;
}

SHARED uint32_t get(uint8_t bytes) {
    uint32_t value = 0;
    if (frame.size - frame.at < bytes) run.refusal = MALFORMED;
    else for (uint8_t i = 0; i < bytes; i++) value |= (uint32_t)memory.bytes[frame.at++] << 8 * i;
    return value;
}

SHARED void get_real(double *value) {
    for (size_t i = 0; i < sizeof *value; i++) ((uint8_t *)value)[place_of(i)] = (uint8_t)get(1);
}

/* The rest of the request. */
SHARED const char *get_name(void) {
    char *name = take(frame.size - frame.at + 1, 1, 1);
    for (char *next = name; name && frame.at < frame.size;) *next++ = (char)memory.bytes[frame.at++];
    return name;
}

SHARED void store(uint8_t byte) {
    if (frame.size < room()) memory.bytes[frame.size++] = byte;
    else frame.is_bad = 1;
}

SHARED void close_block(void) {
    if (!frame.is_bad) memory.bytes[frame.at] = (uint8_t)(frame.size - frame.at);
    frame.at = frame.size;
    store(0); /* The next block's code, or the end of the frame. */
}

SHARED void put(uint32_t value, uint8_t bytes) {
    for (; bytes; bytes--, value >>= 8) {
        uint8_t byte = (uint8_t)value;
        add_to_crc(byte);
        if (byte) store(byte);
        if (!byte || frame.size - frame.at == FULL_BLOCK) close_block();
    }
}

SHARED void put_real(const double *value) {
    for (size_t i = 0; i < sizeof *value; i++) put(((const uint8_t *)value)[place_of(i)], 1);
}

SHARED void put_text(const char *text) {
    while (text && *text && !frame.is_bad) put((uint8_t)*text++, 1);
    put(0, 1);
}

/* By its bits, since -ffast-math would take any comparison to be true. */
static int is_finite(const double *value) {
    const uint8_t *bytes = (const uint8_t *)value, mask = sizeof *value == 8 ? 0xF0 : 0x80;
    return (bytes[place_of(sizeof *value - 1)] & 0x7F) != 0x7F || (bytes[place_of(sizeof *value - 2)] & mask) != mask;
}

/* ---- Requests ---- */

static int32_t word_count(void) { return run.setup.sensor_count + run.setup.actuator_count; }
static int32_t signal_count(void) { return word_count() + run.setup.reference_count; }

SHARED uint32_t top_of(int32_t index) { return UINT32_MAX >> (32 - (run.forms[index] & BITS)); }
SHARED uint8_t word_bytes(int32_t index) { return (run.forms[index] & BITS) > 16 ? 4 : 2; }
/* A count of signals, or a signal's index. */
SHARED uint32_t get_index(void) { return get(run.version == 1 ? 1 : 2); }

/* How far above `low` the word `top` is. */
SHARED double span_of(int32_t index) {
    return run.forms[index] & IS_WHOLE ? top_of(index) : run.signals[index].high - run.signals[index].low;
}

static void on_begin(void) {
    coldloop_setup *setup = &run.setup;
    setup->sensor_count = (int32_t)get_index();
    setup->actuator_count = (int32_t)get_index();
    setup->reference_count = (int32_t)get_index();
    setup->setting_count = (int32_t)get(2);
    get_real(&setup->tick_s);
    run.signals = take((size_t)signal_count(), sizeof *run.signals, sizeof(double));
    run.settings = take((size_t)setup->setting_count, sizeof *run.settings, sizeof(double));
    run.values = take((size_t)word_count(), sizeof(double), sizeof(double));
    run.forms = take((size_t)word_count(), 1, 1);
    run.stage = FILLING;
}

static void get_signal(int32_t index) {
    coldloop_signal *signal = &run.signals[index];
    const uint8_t form = run.forms[index] = (uint8_t)get(1), bits = form & BITS;
    get_real(&signal->low);
    get_real(&signal->high);
    if (!(signal->low < signal->high) || (form != FLOAT && (bits < 1 || bits > 32))) run.refusal = MALFORMED;
    if (run.version == 1 && (form == FLOAT || bits > 16 || form & HAS_RESOLUTION)) run.refusal = MALFORMED;
    if (form & HAS_RESOLUTION && !run.grids) run.grids = take((size_t)word_count(), sizeof(grid), sizeof(double));
    if (form & HAS_RESOLUTION && run.grids) {
        get_real(&run.grids[index].resolution);
        get_real(&run.grids[index].first_count);
    }
    signal->name = get_name();
}

static void on_item(void) {
    int32_t index = run.items++;
    if (index < word_count()) {
        get_signal(index);
    } else if (index < signal_count()) {
        uint32_t sensor = get_index();
        if (sensor == STIMULUS) run.signals[index] = (coldloop_signal){get_name(), -DBL_MAX, DBL_MAX};
        else if (sensor < (uint32_t)run.setup.sensor_count) run.signals[index] = run.signals[sensor];
        else run.refusal = MALFORMED;
    } else {
        coldloop_setting *setting = &run.settings[index - signal_count()];
        get_real(&setting->value);
        setting->name = get_name();
    }
}

SHARED size_t reference_values(void) {
    return (size_t)run.setup.reference_count * (size_t)(run.extras.preview_ticks + 1);
}

static int are_extras_sound(const coldloop_extras *extras) {
    if ((uint32_t)extras->preview_ticks > COLDLOOP_MAX_PREVIEW_TICKS) return 0;
    if ((uint32_t)extras->diagnostic_count > COLDLOOP_MAX_DIAGNOSTICS) return 0;
    if ((uint32_t)extras->tunable_count > COLDLOOP_MAX_TUNABLES) return 0;
    for (int i = 0; i < extras->diagnostic_count; i++)
        if (!extras->diagnostics || !extras->diagnostics[i].value) return 0;
    for (int i = 0; i < extras->tunable_count; i++)
        if (!extras->tunables || !extras->tunables[i].value) return 0;
    return 1;
}

static void on_start(void) {
    run.setup.sensors = run.signals;
    run.setup.actuators = run.signals + run.setup.sensor_count;
    run.setup.references = run.signals + word_count();
    run.setup.settings = run.settings;
    run.setup.extras = &run.extras;
    run.first_count = coldloop_port_cycles();
    paint_stack();
    if ((run.code = coldloop_start(&run.setup)) != 0) run.refusal = OWN_CODE;
    else if (!are_extras_sound(&run.extras)) run.refusal = BAD_EXTRAS;
    else run.references = take(reference_values(), sizeof(double), sizeof(double));
    if (!run.code) run.code = run.extras.preview_ticks; /* If there is no room, the host can tell how much it takes. */
    run.has_counter = run.first_count || coldloop_port_cycles();
    run.stage = RUNNING;
}

/* The arithmetic is the host's own, so that both give the controller the same numbers. */
static void get_sensors(void) {
    for (int32_t i = 0; i < run.setup.sensor_count; i++) {
        const double low = run.signals[i].low, high = run.signals[i].high;
        double *value = &run.values[i];
        uint32_t word;
        if (run.forms[i] == FLOAT) {
            get_real(value);
            continue;
        }
        if ((word = get(word_bytes(i))) > top_of(i)) run.refusal = MALFORMED;
        if (run.forms[i] & HAS_RESOLUTION) {
            *value = (run.grids[i].first_count + word) * run.grids[i].resolution;
            *value = *value < low ? low : *value > high ? high : *value;
        } else {
            *value = low + (double)word / top_of(i) * span_of(i);
        }
    }
}

static void on_step(void) {
    uint32_t tick, before, after;
    if (frame.at == frame.size) return; /* The host asks only for the history. */
    tick = get(4);
    get_sensors();
    for (size_t i = 0; i < reference_values(); i++) get_real(&run.references[i]);
    while (!run.refusal && frame.at < frame.size) {
        int32_t index = (int32_t)get(1);
        if (index < run.extras.tunable_count) get_real(run.extras.tunables[index].value);
        else run.refusal = MALFORMED;
    }
    if (tick < run.next_tick) run.refusal = MALFORMED;
    if (run.refusal) return;
    run.next_tick = tick + 1;

    before = coldloop_port_cycles();
    run.code = coldloop_step(tick, run.values, run.references, run.values + run.setup.sensor_count);
    after = coldloop_port_cycles();
    if (after != run.first_count) run.counter_moves = 1;
    run.cycles = run.counter_moves ? after - before : UINT32_MAX;

    if (run.code) run.refusal = OWN_CODE;
    for (int32_t i = run.setup.sensor_count; !run.refusal && i < word_count(); i++)
        if (!is_finite(&run.values[i])) run.refusal = NOT_FINITE, run.code = i - run.setup.sensor_count;
    measure_stack();
}

/* Only steps may be lost on the way: any other request must be the very next. */
static void act(uint8_t kind, uint16_t ahead) {
    int is_next = ahead == 1, is_full = run.items == signal_count() + run.setup.setting_count;
    run.kind = kind;
    run.history = (uint8_t)(ahead > 8 ? 0 : ((unsigned)run.history << 1 | 1) << (ahead - 1));
    if (kind == STEP && run.stage == RUNNING) on_step();
    else if (kind == BEGIN && run.stage == GREETED && is_next) on_begin();
    else if (kind == ITEM && run.stage == FILLING && is_next && !is_full) on_item();
    else if (kind == START && run.stage == FILLING && is_next && is_full) on_start();
    else if (kind != DESCRIBE || run.stage != RUNNING) run.refusal = MALFORMED;
    else if ((run.described = (uint8_t)get(1)) >= run.extras.diagnostic_count + run.extras.tunable_count)
        run.refusal = MALFORMED;
}

/* ---- Replies. Each is built from the run's state, so a request that comes again needs no second step. ---- */

static uint32_t word_of(int32_t index, double value) {
    const double top = top_of(index);
    const double word = run.forms[index] & HAS_RESOLUTION
                            ? value / run.grids[index].resolution - run.grids[index].first_count + 0.5
                            : (value - run.signals[index].low) / span_of(index) * top + 0.5;
    return word < 0 ? 0 : word < top ? (uint32_t)word : top_of(index);
}

static void put_commands(void) {
    for (int32_t i = run.setup.sensor_count; i < word_count(); i++) {
        double value = run.values[i], low = run.signals[i].low, high = run.signals[i].high;
        uint8_t side = WITHIN;
        if (value < low) value = low, side = BELOW;
        if (high < value) value = high, side = ABOVE;
        if (run.forms[i] == FLOAT) put_real(&value);
        else put(word_of(i, value), word_bytes(i));
        put(side, 1);
    }
}

static void put_description(void) {
    if (run.described < run.extras.diagnostic_count) {
        put_text(run.extras.diagnostics[run.described].name);
        put_text(run.extras.diagnostics[run.described].unit);
    } else {
        const coldloop_tunable *tunable = &run.extras.tunables[run.described - run.extras.diagnostic_count];
        put_real(tunable->value);
        put_real(&tunable->low);
        put_real(&tunable->high);
        put_text(tunable->name);
    }
}

static void put_body(void) {
    if (run.kind == HELLO) {
        put(run.version, 1);
        put(sizeof(double), 1);
        put(sizeof(coldloop_signal), 1);
        put(sizeof(coldloop_setting), 1);
        put(sizeof memory.bytes, 4);
    } else if (run.kind == START) {
        put((uint32_t)run.extras.preview_ticks, 1);
        put((uint32_t)run.extras.diagnostic_count, 1);
        put((uint32_t)run.extras.tunable_count, 1);
        put(run.has_counter | (board.stack_top ? 2u : 0u), 1);
        put(board.per_second, 4);
        put_text(board.unit);
    } else if (run.kind == DESCRIBE) {
        put_description();
    } else if (run.kind == STEP) {
        put(run.history, 1);
        put(run.cycles, 4);
        put(run.stack_bytes, 4);
        put_commands();
        for (int i = 0; i < run.extras.diagnostic_count; i++) put_real(run.extras.diagnostics[i].value);
    }
}

/* Returns whether it fitted. A refusal always does. */
static int reply(uint8_t refusal, uint16_t session, uint16_t sequence) {
    memory.bytes[0] = frame.is_bad = 0;
    frame.at = 1, frame.size = 2, frame.crc = UINT32_MAX;
    put(refusal ? REFUSAL : run.kind | REPLY, 1);
    put(session, 2);
    put(sequence, 2);
    if (refusal) put(refusal, 1), put((uint32_t)run.code, 4);
    else put_body();
    put(~frame.crc, CHECKSUM_BYTES);
    close_block();
    if (frame.is_bad) return 0;
    coldloop_port_write(memory.bytes, frame.size);
    return 1;
}

static void on_frame(void) {
    uint8_t kind = memory.bytes[0];
    uint16_t session, sequence, ahead;
    if (frame.is_bad || frame.block_left || frame.size < HEAD_BYTES + CHECKSUM_BYTES || frame.crc != CRC_RESIDUE) {
        if (run.stage != IDLE) reply(DAMAGED, run.session, run.sequence);
        return;
    }
    if (kind & REPLY) return; /* Our own, from a line that echoes. */
    frame.size -= CHECKSUM_BYTES, frame.at = 1;
    session = (uint16_t)get(2), sequence = (uint16_t)get(2), ahead = (uint16_t)(sequence - run.sequence);
    if (kind == HELLO) {
        memset(&run, 0, sizeof run);
        run.stage = GREETED, run.kind = HELLO, run.session = session;
        run.version = frame.at < frame.size && memory.bytes[frame.at] >= NEWEST_VERSION ? NEWEST_VERSION : 1;
    } else if (run.stage == IDLE || session != run.session) {
        reply(NO_SESSION, session, sequence);
        return;
    } else if (ahead > INT16_MAX) {
        return; /* Older than the last. */
    } else if (ahead && !run.refusal) {
        act(kind, ahead);
    }
    run.sequence = sequence;
    if (!reply(run.refusal, session, sequence)) reply(run.refusal = NO_ROOM, session, sequence);
}

static void receive(uint8_t byte) {
    if (!frame.is_begun) frame.is_begun = 1, frame.crc = UINT32_MAX;
    if (frame.block_left) {
        frame.block_left--;
    } else { /* A block's code stands in the place of the zero that ended the block before, if one did. */
        uint8_t owed = frame.owes_zero;
        frame.block_left = (uint8_t)(byte - 1), frame.owes_zero = byte != FULL_BLOCK;
        if (!owed) return;
        byte = 0;
    }
    store(byte);
    add_to_crc(byte);
}

void coldloop_serial_poll(void) {
    int byte;
    while ((byte = coldloop_port_read()) >= 0) {
        if (byte) {
            receive((uint8_t)byte);
        } else if (frame.is_begun) {
            on_frame();
            memset(&frame, 0, sizeof frame);
        }
    }
}

void coldloop_serial_describe_counter(const char *unit, uint32_t per_second) {
    board.unit = unit;
    board.per_second = per_second;
}

void coldloop_serial_watch_stack(void *limit, void *top) {
    board.stack_limit = ((uintptr_t)limit + 3) & ~(uintptr_t)3;
    board.stack_top = (uintptr_t)top;
}
