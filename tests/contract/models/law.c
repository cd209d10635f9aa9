/* The controller for coldloop.h: as a library, and on a board. */
#include <string.h>

#include "coldloop.h"
#include "oven.h"

static law_state state;
static double kp, ki, error, stage, alarm;
static int64_t ticks;
/* A board's tunable is read back only if it is a diagnostic too. */
static const coldloop_diagnostic DIAGNOSTICS[] = {{"controller_Sum", 0, &state.total}, {"coldloop_read_Kp", 0, &kp}};
static const coldloop_tunable TUNABLES[] = {{"Kp", &kp, 0, 99}, {"Ki", &ki, 0, 99}};

int32_t coldloop_start(const coldloop_setup *setup) {
    memset(&state, 0, sizeof state);
    error = stage = alarm = 0, ticks = 0;
    for (int i = 0; i < setup->setting_count; i++) {
        if (!strcmp(setup->settings[i].name, "Kp")) kp = setup->settings[i].value * (twin == GAIN ? 0.05 : 1.0);
        if (!strcmp(setup->settings[i].name, "ki")) ki = setup->settings[i].value;
    }
    *setup->extras = (coldloop_extras){0, 1 + ON_A_BOARD, 2, DIAGNOSTICS, TUNABLES};
    return strcmp(setup->sensors[0].name, "t_oil");
}

int32_t coldloop_step(int64_t tick, const double *sensors, const double *references, double *commands) {
    for (; ticks <= tick; ticks++) {
        if (ticks == tick) error = references[0] - sensors[0], stage = sensors[1], alarm = sensors[2];
        law_sample(&state, &kp, 1.0, ki, error, (int)stage, (int)alarm);
    }
    commands[0] = state.pump, commands[1] = state.heat, commands[2] = state.run;
    return 0;
}
