/* Laid out as Embedded Coder does it, with a static RT_MODEL. The plant with -DPLANT, and else the controller. */
#include <stdint.h>

#include "oven.h"

typedef double real_T;
typedef unsigned char boolean_T;
typedef struct tag_RTM_oven_T RT_MODEL_oven_T;
struct tag_RTM_oven_T {
    const char *errorStatus;
    struct { real_T stepSize0; boolean_T stopRequestedFlag; } Timing;
};
static RT_MODEL_oven_T oven_M_;
RT_MODEL_oven_T *const oven_M = &oven_M_;

#ifdef PLANT
typedef struct { boolean_T Run; real_T Q_heat, pump; } ExtU_oven_T;
typedef struct { real_T Flow, T_oil; int16_t Stage; boolean_T alarm; } ExtY_oven_T;
typedef struct { plant_state state; } DW_oven_T;
typedef struct { real_T Load; } P_oven_T;
real_T Wear;
#else
typedef struct { real_T T_oil_ref, T_oil; int16_t Stage; boolean_T alarm; } ExtU_oven_T;
typedef struct { boolean_T Run; real_T Q_heat, pump, Sum; } ExtY_oven_T;
typedef struct { law_state state; } DW_oven_T;
typedef struct { real_T Ki, Kp; } P_oven_T;
#endif

ExtU_oven_T oven_U;
ExtY_oven_T oven_Y;
DW_oven_T oven_DW;
P_oven_T oven_P = {0};

#ifdef PLANT
static void outputs(const plant_state *x) {
    oven_Y = (ExtY_oven_T){x->flow, x->temperature, (int16_t)(x->temperature / 10), x->samples >= 160};
}

void oven_initialize(void) {
    oven_M->Timing.stepSize0 = 0.005;
    oven_DW.state.temperature = 20;
    outputs(&oven_DW.state);
}

void oven_step(void) {
    plant_sample(&oven_DW.state, &Wear, oven_P.Load, oven_U.Q_heat, oven_U.pump, oven_U.Run);
    outputs(&oven_DW.state);
}
#else
void oven_initialize(void) { oven_M->Timing.stepSize0 = 0.02; }

void oven_step(void) {
    law_state *x = &oven_DW.state;
    const real_T error = oven_U.T_oil_ref - oven_U.T_oil;
    law_sample(x, &oven_P.Kp, twin == GAIN ? 0.05 : 1.0, oven_P.Ki, error, oven_U.Stage, oven_U.alarm);
    oven_Y = (ExtY_oven_T){x->run > 0, x->heat, x->pump, x->total};
}
#endif

void oven_terminate(void) {}
