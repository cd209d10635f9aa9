/* For co-simulation: the plant in FMI 2 with -DPLANT, and else the controller in FMI 3. forms.py describes them. */
#include <stdlib.h>

#include "oven.h"

#pragma GCC diagnostic ignored "-Wunused-parameter"

/* The value references. */
enum { T_OIL, STAGE, ALARM, Q_HEAT, PUMP, RUN, FLOW, LOAD, WEAR, T_OIL_REF, SUM, KP, KI, VARIABLES };
typedef struct { double v[VARIABLES]; plant_state plant; law_state law; } model;

#define ACCESS(status, get, set, type, ...) \
    status get(void *m, const unsigned r[], size_t n, type values[] __VA_ARGS__) { \
        for (size_t i = 0; i < n; i++) values[i] = (type)((model *)m)->v[r[i]]; \
        return 0; \
    } \
    status set(void *m, const unsigned r[], size_t n, const type values[] __VA_ARGS__) { \
        for (size_t i = 0; i < n; i++) ((model *)m)->v[r[i]] = values[i]; \
        return 0; \
    }

#ifdef PLANT
#include "fmi2Functions.h"

static void outputs(model *m) {
    m->v[T_OIL] = m->plant.temperature, m->v[STAGE] = (int)(m->plant.temperature / 10);
    m->v[ALARM] = m->plant.samples >= 160, m->v[FLOW] = m->plant.flow;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible, fmi2Boolean logging) {
    model *m = calloc(1, sizeof *m);
    m->plant.temperature = 20;
    outputs(m);
    return m;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time_s, fmi2Real step_s, fmi2Boolean no_going_back) {
    model *m = c;
    for (int i = 0; i < (int)(step_s / 0.005 + 0.5); i++)
        plant_sample(&m->plant, &m->v[WEAR], m->v[LOAD], m->v[Q_HEAT], m->v[PUMP], (int)m->v[RUN]);
    outputs(m);
    return fmi2OK;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }
ACCESS(fmi2Status, fmi2GetReal, fmi2SetReal, fmi2Real, )
ACCESS(fmi2Status, fmi2GetInteger, fmi2SetInteger, fmi2Integer, )
ACCESS(fmi2Status, fmi2GetBoolean, fmi2SetBoolean, fmi2Boolean, )
#else
#include "fmi3Functions.h"

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                         fmi3Boolean logging, fmi3Boolean events, fmi3Boolean early_return,
                                         const fmi3ValueReference intermediate[], size_t count,
                                         fmi3InstanceEnvironment environment, fmi3LogMessageCallback log,
                                         fmi3IntermediateUpdateCallback update) {
    return calloc(1, sizeof(model));
}

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time_s, fmi3Float64 step_s, fmi3Boolean no_going_back,
                      fmi3Boolean *has_event, fmi3Boolean *ends, fmi3Boolean *returns_early, fmi3Float64 *reached_s) {
    double *v = ((model *)c)->v;
    law_state *x = &((model *)c)->law;
    law_sample(x, &v[KP], twin == GAIN ? 0.05 : 1.0, v[KI], v[T_OIL_REF] - v[T_OIL], (int)v[STAGE], (int)v[ALARM]);
    v[RUN] = x->run, v[Q_HEAT] = x->heat, v[PUMP] = x->pump, v[SUM] = x->total;
    *has_event = *ends = *returns_early = fmi3False, *reached_s = time_s + step_s;
    return fmi3OK;
}

void fmi3FreeInstance(fmi3Instance c) { free(c); }
ACCESS(fmi3Status, fmi3GetFloat64, fmi3SetFloat64, fmi3Float64, , size_t size)
ACCESS(fmi3Status, fmi3GetInt32, fmi3SetInt32, fmi3Int32, , size_t size)
ACCESS(fmi3Status, fmi3GetBoolean, fmi3SetBoolean, fmi3Boolean, , size_t size)
#endif
