#include <string.h>

#include "coldloop.h"

static double kp, tick_s, integral;

int32_t coldloop_start(const coldloop_setup *setup) {
    if (setup->sensor_count != 1 || setup->reference_count != 1 || setup->actuator_count != 1) return 1;
    if (strcmp(setup->references[0].name, "speed") || setup->sensors[0].low != -500) return 2;
    if (strcmp(setup->actuators[0].name, "voltage") || setup->actuators[0].high != 24) return 3;
    tick_s = setup->tick_s, integral = 0;
    for (int32_t i = 0; i < setup->setting_count; i++) {
        if (strcmp(setup->settings[i].name, "kp")) continue;
        kp = setup->settings[i].value;
        return 0;
    }
    return 4;
}

int32_t coldloop_step(int64_t tick, const double *sensors, const double *references, double *commands) {
    double error = references[0] - sensors[0];
    (void)tick;
    integral += tick_s * error;
    commands[0] = kp * error + integral;
    return 0;
}
