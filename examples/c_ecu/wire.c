#include "wire.h"

#include <errno.h>
#include <float.h>
#include <math.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>

enum { HEADER_FIELDS = 4, SENSOR_FIELDS = 6, COMMAND_FIELDS = 9, CRC_BYTES = 4, DOUBLE_BYTES = 8 };

static uint64_t load_little_endian(const char *bytes, int size) {
    uint64_t value = 0;
    for (int i = 0; i < size; i++) value |= (uint64_t)(uint8_t)bytes[i] << (8 * i);
    return value;
}

static void store_little_endian(char *bytes, int size, uint64_t value) {
    for (int i = 0; i < size; i++) bytes[i] = (char)(value >> (8 * i));
}

static uint32_t checksum(const char *frame, size_t size) {
    return (uint32_t)crc32(0, (const Bytef *)frame, (uInt)(size - CRC_BYTES));
}

bool text_equals(const msgpack_object *object, const char *text) {
    return object->type == MSGPACK_OBJECT_STR && object->via.str.size == strlen(text) &&
           !memcmp(object->via.str.ptr, text, object->via.str.size);
}

const msgpack_object *map_get(const msgpack_object *map, const char *key) {
    static const msgpack_object nil = {.type = MSGPACK_OBJECT_NIL};
    if (map->type != MSGPACK_OBJECT_MAP) return &nil;
    for (uint32_t i = 0; i < map->via.map.size; i++)
        if (text_equals(&map->via.map.ptr[i].key, key)) return &map->via.map.ptr[i].val;
    return &nil;
}

static bool read_integer(const msgpack_object *object, int64_t low, int64_t high, int64_t *value) {
    bool fits = object->type == MSGPACK_OBJECT_NEGATIVE_INTEGER ||
                (object->type == MSGPACK_OBJECT_POSITIVE_INTEGER && object->via.u64 <= INT64_MAX);
    if (!fits || object->via.i64 < low || object->via.i64 > high) return false;
    *value = object->via.i64;
    return true;
}

static bool read_number(const msgpack_object *object, double *value) {
    if (object->type == MSGPACK_OBJECT_FLOAT64 || object->type == MSGPACK_OBJECT_FLOAT32) *value = object->via.f64;
    else if (object->type == MSGPACK_OBJECT_POSITIVE_INTEGER) *value = (double)object->via.u64;
    else if (object->type == MSGPACK_OBJECT_NEGATIVE_INTEGER) *value = (double)object->via.i64;
    else return false;
    return true;
}

static bool is_bin(const msgpack_object *object, size_t size) {
    return object->type == MSGPACK_OBJECT_BIN && object->via.bin.size == size;
}

static char *copy_text(const msgpack_object *object, msgpack_zone *zone) {
    if (object->type != MSGPACK_OBJECT_STR) return NULL;
    char *text = msgpack_zone_malloc(zone, (size_t)object->via.str.size + 1);
    if (!text) return NULL;
    memcpy(text, object->via.str.ptr, object->via.str.size);
    text[object->via.str.size] = '\0';
    return text;
}

static double *copy_finite_numbers(const msgpack_object *array, msgpack_zone *zone) {
    if (array->type != MSGPACK_OBJECT_ARRAY) return NULL;
    double *numbers = msgpack_zone_malloc(zone, array->via.array.size * sizeof *numbers);
    for (uint32_t i = 0; numbers && i < array->via.array.size; i++)
        if (!read_number(&array->via.array.ptr[i], &numbers[i]) || !isfinite(numbers[i])) return NULL;
    return numbers;
}

static bool set_option(Wire *wire, int option, int value) {
    return zmq_setsockopt(wire->socket, option, &value, sizeof value) == 0;
}

static bool set_routing_id(Wire *wire) {
    uint8_t id[16];
    if (getentropy(id, sizeof id)) return false;
    id[0] |= 1; /* ZeroMQ reserves the ids that start with zero. */
    return zmq_setsockopt(wire->socket, ZMQ_ROUTING_ID, id, sizeof id) == 0;
}

bool wire_open(Wire *wire, const char *address) {
    const int64_t max_frame_bytes = 64 << 20;
    *wire = (Wire){0};
    zmq_msg_init(&wire->received);
    msgpack_sbuffer_init(&wire->outgoing);
    msgpack_packer_init(&wire->packer, &wire->outgoing, msgpack_sbuffer_write);
    return msgpack_zone_init(&wire->zone, MSGPACK_ZONE_CHUNK_SIZE) && (wire->context = zmq_ctx_new()) &&
           (wire->socket = zmq_socket(wire->context, ZMQ_DEALER)) && set_routing_id(wire) &&
           set_option(wire, ZMQ_IMMEDIATE, 1) && set_option(wire, ZMQ_LINGER, 300) &&
           set_option(wire, ZMQ_HEARTBEAT_IVL, 500) && set_option(wire, ZMQ_HEARTBEAT_TIMEOUT, 1500) &&
           set_option(wire, ZMQ_IPV6, strchr(address, '[') != NULL) &&
           zmq_setsockopt(wire->socket, ZMQ_MAXMSGSIZE, &max_frame_bytes, sizeof max_frame_bytes) == 0 &&
           zmq_connect(wire->socket, address) == 0;
}

void wire_close(Wire *wire) {
    zmq_msg_close(&wire->received);
    if (wire->socket) zmq_close(wire->socket);
    while (wire->context && zmq_ctx_term(wire->context) && errno == EINTR) continue;
    msgpack_sbuffer_destroy(&wire->outgoing);
    if (wire->zone.chunk_list.head) msgpack_zone_destroy(&wire->zone);
}

void wire_wait(Wire *wire, long timeout_ms) {
    zmq_pollitem_t item = {.socket = wire->socket, .events = ZMQ_POLLIN};
    zmq_poll(&item, 1, timeout_ms);
}

static bool parse_frame(const char *bytes, size_t size, msgpack_zone *zone, Frame *frame) {
    if (size < 2 + CRC_BYTES || memcmp(bytes + size - CRC_BYTES - 2, "\xc4\x04", 2)) return false;
    if (load_little_endian(bytes + size - CRC_BYTES, CRC_BYTES) != checksum(bytes, size)) return false;
    msgpack_object root;
    size_t offset = 0;
    msgpack_zone_clear(zone);
    /* Unlike msgpack_unpack_next, this reuses a zone instead of allocating one for each frame. */
    if (msgpack_unpack(bytes, size, &offset, zone, &root) != MSGPACK_UNPACK_SUCCESS) return false;
    if (root.type != MSGPACK_OBJECT_ARRAY || root.via.array.size <= HEADER_FIELDS) return false;
    const msgpack_object *fields = root.via.array.ptr;
    frame->payload = fields + HEADER_FIELDS;
    frame->payload_count = root.via.array.size - HEADER_FIELDS - 1;
    return is_bin(&frame->payload[frame->payload_count], CRC_BYTES) &&
           read_integer(&fields[0], HELLO, WAIT, &frame->header.kind) &&
           read_integer(&fields[1], 0, UINT32_MAX, &frame->header.session) &&
           read_integer(&fields[2], INT64_MIN, INT64_MAX, &frame->header.sequence) &&
           read_integer(&fields[3], INT64_MIN, INT64_MAX, &frame->header.time_ns);
}

static bool has_payload(const Frame *frame) {
    int64_t kind = frame->header.kind;
    if (kind == SENSORS || kind == PROBE) return frame->payload_count >= SENSOR_FIELDS;
    return kind == WAIT || (frame->payload_count >= 1 && frame->payload[0].type == MSGPACK_OBJECT_MAP);
}

bool wire_receive(Wire *wire, Frame *frame) {
    zmq_msg_t *message = &wire->received;
    while (zmq_msg_recv(message, wire->socket, ZMQ_DONTWAIT) >= 0)
        if (parse_frame(zmq_msg_data(message), zmq_msg_size(message), &wire->zone, frame) && has_payload(frame))
            return true;
    return false;
}

static void pack_text(msgpack_packer *packer, const char *text) {
    msgpack_pack_str(packer, strlen(text));
    msgpack_pack_str_body(packer, text, strlen(text));
}

static void pack_bin(msgpack_packer *packer, const char *bytes, size_t size) {
    msgpack_pack_bin(packer, size);
    msgpack_pack_bin_body(packer, bytes, size);
}

static msgpack_packer *begin_frame(Wire *wire, Header header, int payload_count) {
    msgpack_sbuffer_clear(&wire->outgoing);
    msgpack_pack_array(&wire->packer, HEADER_FIELDS + payload_count + 1);
    msgpack_pack_int64(&wire->packer, header.kind);
    msgpack_pack_int64(&wire->packer, header.session);
    msgpack_pack_int64(&wire->packer, header.sequence);
    msgpack_pack_int64(&wire->packer, header.time_ns);
    return &wire->packer;
}

/* A frame that cannot be sent now counts as lost, which the protocol allows for. */
static void send_frame(Wire *wire) {
    pack_bin(&wire->packer, "\0\0\0\0", CRC_BYTES);
    char *bytes = wire->outgoing.data;
    size_t size = wire->outgoing.size;
    if (size < CRC_BYTES) return;
    store_little_endian(bytes + size - CRC_BYTES, CRC_BYTES, checksum(bytes, size));
    zmq_send(wire->socket, bytes, size, ZMQ_DONTWAIT);
}

void send_hello(Wire *wire) {
    msgpack_packer *packer = begin_frame(wire, (Header){.kind = HELLO}, 1);
    msgpack_pack_map(packer, 2);
    pack_text(packer, "protocol");
    msgpack_pack_int(packer, OLDEST_PROTOCOL);
    pack_text(packer, "newest");
    msgpack_pack_int(packer, NEWEST_PROTOCOL);
    send_frame(wire);
}

void send_ready(Wire *wire, int64_t session, const char *name) {
    msgpack_packer *packer = begin_frame(wire, (Header){.kind = READY, .session = session}, 1);
    msgpack_pack_map(packer, 1);
    pack_text(packer, "name");
    pack_text(packer, name);
    send_frame(wire);
}

static size_t store_words(char *bytes, const SignalTable *table, const double *words) {
    size_t size = 0;
    for (int i = 0; i < table->count; i++) {
        uint64_t bits;
        if (table->converters[i].bytes == FLOAT_BYTES) memcpy(&bits, &words[i], sizeof bits);
        else bits = (uint64_t)words[i];
        store_little_endian(bytes + size, table->converters[i].bytes, bits);
        size += (size_t)table->converters[i].bytes;
    }
    return size;
}

void send_command(Wire *wire, const CommandFrame *command, const Setup *setup) {
    const int start_at_once = -1, count = setup->actuators.count;
    const size_t mask_count = count ? (size_t)(count + MASK_BITS - 1) / MASK_BITS : 1;
    char words[MAX_SIGNALS * FLOAT_BYTES], masks[MAX_SIGNALS / 8] = {0};
    for (int i = 0; i < count; i++) masks[i / 8] |= (char)(command->saturated[i] << i % 8);
    msgpack_packer *packer = begin_frame(wire, command->header, COMMAND_FIELDS);
    pack_bin(packer, words, store_words(words, &setup->actuators, command->words));
    pack_bin(packer, "", 0);
    if (setup->protocol == 1) msgpack_pack_uint64(packer, load_little_endian(masks, MASK_BITS / 8));
    else pack_bin(packer, masks, mask_count * MASK_BITS / 8);
    msgpack_pack_int(packer, start_at_once);
    msgpack_pack_uint64(packer, command->count);
    msgpack_pack_uint64(packer, command->history);
    msgpack_pack_int64(packer, command->decode_ns);
    msgpack_pack_int64(packer, command->control_ns);
    msgpack_pack_int64(packer, command->encode_ns);
    send_frame(wire);
}

void send_failure(Wire *wire, int64_t session, const char *reason) {
    msgpack_packer *packer = begin_frame(wire, (Header){.kind = END, .session = session}, 1);
    msgpack_pack_map(packer, 2);
    pack_text(packer, "completed");
    msgpack_pack_false(packer);
    pack_text(packer, "reason");
    pack_text(packer, reason);
    send_frame(wire);
}

static bool parse_signal(const msgpack_object *map, msgpack_zone *zone, coldloop_signal *signal, Converter *converter) {
    int64_t bits;
    if (!read_integer(map_get(map, "bits"), 1, 8 * FLOAT_BYTES, &bits)) return false;
    if (!(signal->name = copy_text(map_get(map, "name"), zone))) return false;
    if (!read_number(map_get(map, "low"), &signal->low) || !read_number(map_get(map, "high"), &signal->high)) return false;
    *converter = (Converter){bits <= 16 ? 2 : bits <= 32 ? 4 : FLOAT_BYTES, ldexp(1, (int)bits) - 1, 0, 0, 1, signal->high};
    read_integer(map_get(map, "period_ticks"), 1, INT64_MAX, &converter->period_ticks);
    if (read_number(map_get(map, "resolution"), &converter->resolution)) {
        if (!(converter->resolution > 0)) return false;
        converter->first_count = floor(signal->low / converter->resolution + 0.5);
        converter->top = floor(signal->high / converter->resolution - converter->first_count + 0.5);
        if (!(converter->top < ldexp(1, (int)bits))) return false;
    }
    return signal->low < signal->high && (converter->bytes == FLOAT_BYTES || isfinite(signal->high - signal->low));
}

static bool parse_signals(const msgpack_object *array, msgpack_zone *zone, SignalTable *table) {
    if (array->type != MSGPACK_OBJECT_ARRAY || array->via.array.size > MAX_SIGNALS) return false;
    table->count = (int32_t)array->via.array.size;
    for (int i = 0; i < table->count; i++)
        if (!parse_signal(&array->via.array.ptr[i], zone, &table->signals[i], &table->converters[i])) return false;
    return true;
}

static void read_true_highs(const msgpack_object *as_written, msgpack_zone *zone, SignalTable *table) {
    for (int i = 0; i < table->count; i++) {
        const char *name = table->signals[i].name, *own = copy_text(map_get(map_get(as_written, "signals"), name), zone);
        const msgpack_object *whole = map_get(map_get(as_written, "whole"), own ? own : name);
        if (whole->type == MSGPACK_OBJECT_ARRAY && whole->via.array.size == 2)
            read_number(&whole->via.array.ptr[1], &table->converters[i].highest);
    }
}

static bool parse_profile(const msgpack_object *map, msgpack_zone *zone, Profile *profile) {
    const msgpack_object *times_s = map_get(map, "times_s"), *values = map_get(map, "values");
    profile->times_s = copy_finite_numbers(times_s, zone);
    profile->values = copy_finite_numbers(values, zone);
    if (!profile->times_s || !profile->values) return false;
    profile->count = times_s->via.array.size;
    for (uint32_t i = 1; i < profile->count; i++)
        if (profile->times_s[i] < profile->times_s[i - 1]) return false;
    return profile->count > 0 && profile->count == values->via.array.size;
}

static const coldloop_signal *find_signal(const SignalTable *table, const msgpack_object *name) {
    for (int i = 0; i < table->count; i++)
        if (text_equals(name, table->signals[i].name)) return &table->signals[i];
    return NULL;
}

static bool parse_references(const msgpack_object *array, msgpack_zone *zone, Setup *setup) {
    if (array->type != MSGPACK_OBJECT_ARRAY) return false;
    uint32_t count = array->via.array.size;
    coldloop_signal *references = msgpack_zone_malloc(zone, count * sizeof *references);
    setup->profiles = msgpack_zone_malloc(zone, count * sizeof *setup->profiles);
    if (!references || !setup->profiles) return false;
    for (uint32_t i = 0; i < count; i++) {
        const msgpack_object *map = &array->via.array.ptr[i];
        const coldloop_signal *sensor = find_signal(&setup->sensors, map_get(map, "sensor"));
        const coldloop_signal stimulus = {copy_text(map_get(map, "name"), zone), -DBL_MAX, DBL_MAX};
        setup->profiles[i].is_stimulus = text_equals(map_get(map, "sensor"), "");
        if (setup->profiles[i].is_stimulus && stimulus.name) sensor = &stimulus;
        if (!sensor || !parse_profile(map, zone, &setup->profiles[i])) return false;
        references[i] = *sensor;
    }
    setup->controller.references = references;
    setup->controller.reference_count = (int32_t)count;
    return true;
}

static bool parse_settings(const msgpack_object *map, msgpack_zone *zone, coldloop_setup *controller) {
    if (map->type != MSGPACK_OBJECT_MAP) return false;
    coldloop_setting *settings = msgpack_zone_malloc(zone, map->via.map.size * sizeof *settings);
    if (!settings) return false;
    for (uint32_t i = 0; i < map->via.map.size; i++) {
        const msgpack_object_kv *entry = &map->via.map.ptr[i];
        coldloop_setting setting = {.name = copy_text(&entry->key, zone)};
        if (!setting.name) return false;
        if (entry->val.type == MSGPACK_OBJECT_BOOLEAN) setting.value = entry->val.via.boolean;
        else if (!read_number(&entry->val, &setting.value)) continue;
        settings[controller->setting_count++] = setting;
    }
    controller->settings = settings;
    return true;
}

const char *parse_setup(const msgpack_object *map, msgpack_zone *zone, Setup *setup) {
    const msgpack_object *signals = map_get(map, "signals");
    if (!read_integer(map_get(map, "protocol"), OLDEST_PROTOCOL, NEWEST_PROTOCOL, &setup->protocol)) return "protocol";
    if (!read_integer(map_get(map, "tick_ns"), 1, INT64_MAX, &setup->tick_ns)) return "tick_ns";
    if (!read_integer(map_get(map, "ticks"), 0, INT64_MAX / setup->tick_ns, &setup->ticks)) return "ticks";
    if (!read_number(map_get(map, "timeout_s"), &setup->timeout_s) || !(setup->timeout_s > 0)) return "timeout_s";
    if (!parse_signals(map_get(signals, "sensors"), zone, &setup->sensors)) return "sensors";
    if (!parse_signals(map_get(signals, "actuators"), zone, &setup->actuators)) return "actuators";
    read_true_highs(map_get(map_get(map, "controller"), "as_written"), zone, &setup->actuators);
    setup->controller = (coldloop_setup){
        .tick_s = (double)setup->tick_ns / 1e9,
        .sensor_count = setup->sensors.count,
        .actuator_count = setup->actuators.count,
        .sensors = setup->sensors.signals,
        .actuators = setup->actuators.signals,
        .extras = &setup->extras,
    };
    if (!parse_references(map_get(map, "references"), zone, setup)) return "references";
    if (!parse_settings(map_get(map_get(map, "controller"), "settings"), zone, &setup->controller)) return "settings";
    return NULL;
}

static double double_at(const char *bytes) {
    uint64_t bits = load_little_endian(bytes, DOUBLE_BYTES);
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static bool load_words(const msgpack_object *bin, const SignalTable *table, double *words) {
    size_t at = 0;
    if (bin->type != MSGPACK_OBJECT_BIN) return false;
    for (int i = 0; i < table->count; at += (size_t)table->converters[i++].bytes) {
        const Converter *converter = &table->converters[i];
        if (at + (size_t)converter->bytes > bin->via.bin.size) return false;
        if (converter->bytes == FLOAT_BYTES) {
            words[i] = double_at(bin->via.bin.ptr + at);
            if (!(table->signals[i].low <= words[i] && words[i] <= table->signals[i].high)) return false;
        } else {
            words[i] = (double)load_little_endian(bin->via.bin.ptr + at, converter->bytes);
            if (words[i] > converter->top) return false;
        }
    }
    return at == bin->via.bin.size;
}

bool parse_sensor_frame(const Frame *frame, const Setup *setup, SensorFrame *parsed) {
    const msgpack_object *settings = &frame->payload[1];
    int32_t reference_count = setup->controller.reference_count;
    int64_t tick = frame->header.sequence;
    double words[MAX_SIGNALS];
    if (frame->header.kind == SENSORS && (tick < 0 || tick >= setup->ticks)) return false;
    if (!load_words(&frame->payload[0], &setup->sensors, words)) return false;
    /* An ECU that takes over a run has the shape of the first, so there are no tunables among the settings. */
    if (!is_bin(settings, (size_t)reference_count * DOUBLE_BYTES)) return false;
    parsed->header = frame->header;
    memcpy(parsed->words, words, (size_t)setup->sensors.count * sizeof *words);
    for (int i = 0; i < reference_count; i++) parsed->settings[i] = double_at(settings->via.bin.ptr + i * DOUBLE_BYTES);
    return true;
}
