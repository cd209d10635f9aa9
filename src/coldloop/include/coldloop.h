/* A controller for coldloop, as a shared library. Build it and run it with
 *
 *     cc -O2 -ffp-contract=off -shared -fPIC -I "$(coldloop include)" mine.c -o mine.so
 *     coldloop run --controller mine.so
 *
 * The same file also runs on a microcontroller: see coldloop_serial.h.
 *
 * Without -ffp-contract=off, a compiler may fuse operations, and results may differ between processors.
 * Later releases may add members at the end of coldloop_setup, and change nothing else here.
 */
#ifndef COLDLOOP_H
#define COLDLOOP_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    const char *name; /* In lower case, unless two signals would then be alike. */
    double low, high; /* Where there is no limit, -DBL_MAX and DBL_MAX. */
} coldloop_signal;

typedef struct {
    const char *name;
    double value;
} coldloop_setting;

/* A variable to record after each step. Its name is its column. The unit may be NULL. */
typedef struct {
    const char *name, *unit;
    const double *value;
} coldloop_diagnostic;

/* A variable that may be changed between steps, within limits. coldloop_start gives it its first value. */
typedef struct {
    const char *name;
    double *value;
    double low, high;
} coldloop_tunable;

enum { COLDLOOP_MAX_PREVIEW_TICKS = 100, COLDLOOP_MAX_DIAGNOSTICS = 32, COLDLOOP_MAX_TUNABLES = 32 };

/* What a controller may ask for. All that it points to must last until the run ends. */
typedef struct {
    /* For how many ticks after its own a step gets the references too. Reference i, as it will be k ticks
     * later, is references[k * reference_count + i]. */
    int32_t preview_ticks;
    int32_t diagnostic_count, tunable_count;
    const coldloop_diagnostic *diagnostics;
    const coldloop_tunable *tunables;
} coldloop_extras;

typedef struct {
    double tick_s;
    int32_t sensor_count, reference_count, actuator_count, setting_count;
    const coldloop_signal *sensors;
    const coldloop_signal *references; /* Each has the name and range of the sensor that should follow it.
                                        * After them come the stimuli for the ECU, by their own names. */
    const coldloop_signal *actuators;
    const coldloop_setting *settings; /* The numbers in [controller.settings]; true and false are 1 and 0.
                                       * Names with capitals come again at the end, in lower case. */
    coldloop_extras *extras;          /* All zeros. coldloop_start may fill it in. */
} coldloop_setup;

/* Called before each run, perhaps many times in one process, so it must reset all state.
 * The setup stays valid until the run ends. Return 0, or a code of your own to refuse the run. */
int32_t coldloop_start(const coldloop_setup *setup);

/* Called for each sensor frame. Ticks rise, and skip where a frame was lost. The arrays are in the setup's
 * order and units. On entry, commands holds what the last call left there, or zeros. Commands are limited to
 * their ranges afterwards. Return 0, or a code to end the run. */
int32_t coldloop_step(int64_t tick, const double *sensors, const double *references, double *commands);

#ifdef __cplusplus
}
#endif
#endif
