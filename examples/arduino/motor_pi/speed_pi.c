/* A speed controller for the DC motor, as speed_pi.py. It builds for the host too, as a library. */
#include <string.h>

#include "coldloop.h"

static double kp, ki, integral, tick_s, limit;
static const coldloop_diagnostic DIAGNOSTICS[] = {{"integral", "V", &integral}};
static const coldloop_tunable TUNABLES[] = {{"kp", &kp, 0, 5}, {"ki", &ki, 0, 50}};

int32_t coldloop_start(const coldloop_setup *setup) {
    if (setup->sensor_count != 1 || setup->reference_count != 1 || setup->actuator_count != 1) return 1;
    kp = 0.15, ki = 0.8, integral = 0;
    for (int32_t i = 0; i < setup->setting_count; i++) {
        if (!strcmp(setup->settings[i].name, "kp")) kp = setup->settings[i].value;
        if (!strcmp(setup->settings[i].name, "ki")) ki = setup->settings[i].value;
    }
    tick_s = setup->tick_s;
    limit = setup->actuators[0].high;
    setup->extras->diagnostics = DIAGNOSTICS;
    setup->extras->diagnostic_count = 1;
    setup->extras->tunables = TUNABLES;
    setup->extras->tunable_count = 2;
    return 0;
}

int32_t coldloop_step(int64_t tick, const double *sensors, const double *references, double *commands) {
    double error = references[0] - sensors[0];
    (void)tick;
    integral += ki * tick_s * error;
    if (integral > limit) integral = limit;
    if (integral < -limit) integral = -limit;
    commands[0] = kp * error + integral;
    return 0;
}
