#include <string.h>

#include "coldloop.h"

static double gain, tick_s, integral, next;
static const coldloop_diagnostic DIAGNOSTICS[] = {{"integral", "V", &integral}, {"next", NULL, &next}};
static const coldloop_tunable TUNABLES[] = {{"gain", &gain, 0, 5}};

int32_t coldloop_start(const coldloop_setup *setup) {
    gain = integral = 0, tick_s = setup->tick_s;
    for (int32_t i = 0; i < setup->setting_count; i++)
        if (!strcmp(setup->settings[i].name, "gain")) gain = setup->settings[i].value;
    *setup->extras = (coldloop_extras){1, 2, 1, DIAGNOSTICS, TUNABLES};
    return setup->reference_count != 1;
}

int32_t coldloop_step(int64_t tick, const double *sensors, const double *references, double *commands) {
    (void)tick;
    next = references[1];
    integral += tick_s * (references[0] - sensors[0]);
    commands[0] = gain * (references[0] - sensors[0]) + integral;
    return 0;
}
