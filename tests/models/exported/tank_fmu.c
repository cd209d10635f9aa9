/* A tank and a PI law in one FMU, for FMI 2 or 3 by -DFMI, as co-simulation and as model exchange. tests/fmus.py has
 * its variables. It adds each call to the file that TANK_TRACE names. */
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#pragma GCC diagnostic ignored "-Wunused-parameter" /* The standard fixes the signatures. */
#ifndef FIRST_LEVEL
#define FIRST_LEVEL 0.2
#endif

enum { TIME, LEVEL, D_LEVEL, SUM, D_SUM, ROOM, PUMP, DRAIN, BRIM, DUMPS, BEATS, GEAR, GEAR_OUT, OPEN, OPEN_OUT, MODE,
       MODE_OUT, LABEL, LABEL_LENGTH, ERROR, KP, KI, COMMAND, END_AT, FAIL_AT, FAIL_WITH, WARN_AT, OWN_STEP, START, STOP,
       TOLERANCE, HEAT, HEAT_OUT, BAD_SLOPE, BAD_INDICATOR, NARROW, NARROW_OUT, N, U, GAINS = U + 8,
       Y = GAINS + 8, COUNT = Y + 8 };
enum { OK, WARNING, DISCARD, FAILED, FATAL, CRASH };

#if FMI == 2
#include "fmi2Functions.h"
typedef fmi2CallbackLogger Logger;
typedef int Flag;
#define F(name) fmi2##name
#else
#ifdef WITH_PREFIX
#define FMI3_FUNCTION_PREFIX tank_
#endif
#include "fmi3Functions.h"
typedef fmi3LogMessageCallback Logger;
typedef fmi3Boolean Flag;
#define F(name) fmi3##name
#endif
typedef F(Status) Status;
typedef struct { double v[COUNT]; char name[32]; Logger log; int has_ended; } Tank;

static Tank *called(void *instance, const char *function) {
    FILE *file = getenv("TANK_TRACE") ? fopen(getenv("TANK_TRACE"), "a") : NULL;
    if (file) fprintf(file, "%s %s\n", ((Tank *)instance)->name, function + 4), fclose(file);
    return instance;
}
#define CALLED Tank *t = called(c, __func__); double *v = t->v; (void)v

static void say(Tank *t, int status, const char *text) {
#if FMI == 2
    t->log(NULL, t->name, (Status)status, "tank", "%s, in a tank of %d litres", text, 50);
#else
    char line[200];
    snprintf(line, sizeof line, "%s, in a tank of %d litres", text, 50);
    t->log(NULL, (Status)status, "tank", line);
#endif
}

static void *make(const char *name, Logger log, const char *function) {
    Tank *t = calloc(1, sizeof *t);
    double *v = t->v;
    snprintf(t->name, sizeof t->name, "%s", name);
    t->log = log;
    v[LEVEL] = FIRST_LEVEL, v[DRAIN] = 0.5, v[BRIM] = 100, v[OPEN] = v[MODE] = v[GEAR] = 1, v[N] = 3, v[KP] = 4, v[FAIL_WITH] = FAILED;
    v[END_AT] = v[FAIL_AT] = v[WARN_AT] = 1e9;
    for (int i = 0; i < 8; i++) v[U + i] = v[GAINS + i] = i + 1;
    return called(t, function);
}

static void evaluate(double *v) {
    v[D_LEVEL] = v[OPEN] * v[PUMP] - v[DRAIN] * v[LEVEL], v[D_SUM] = v[ERROR], v[ROOM] = v[BRIM] - v[LEVEL];
    v[GEAR_OUT] = v[GEAR], v[OPEN_OUT] = v[OPEN], v[MODE_OUT] = v[MODE], v[HEAT_OUT] = v[HEAT], v[NARROW_OUT] = v[NARROW];
    v[COMMAND] = v[KP] * v[ERROR] + v[KI] * v[SUM];
    for (int i = 0; i < 8; i++) v[Y + i] = v[GAINS + i] * v[U + i];
}

static double next_beat(const double *v) { return v[START] + 0.25 * (v[BEATS] + 1); }

static void events(Tank *t) {
    double *v = t->v;
    if (v[LEVEL] >= v[BRIM]) v[LEVEL] = 0, v[DUMPS]++;
    if (v[TIME] >= next_beat(v) - 1e-9) v[BEATS]++;
    t->has_ended = v[TIME] >= v[END_AT] - 1e-9;
}

static Status troubles(Tank *t) {
    double *v = t->v;
    if (v[TIME] >= v[WARN_AT]) v[WARN_AT] = 1e9, say(t, WARNING, "The float sticks");
    if (v[TIME] < v[FAIL_AT]) return (Status)OK;
    say(t, FAILED, "The pipe has burst");
    if (v[FAIL_WITH] == CRASH) raise(SIGKILL);
    return (Status)v[FAIL_WITH];
}

/* Counts calls down, and discards the one that reaches 0. From a negative count on, it discards them all. */
static Status discards(double *count) {
    if (*count == -1) return (Status)DISCARD;
    if (*count < 0) ++*count;
    return (Status)(*count > 0 && --*count == 0 ? DISCARD : OK);
}

static Status step(Tank *t, double step_s) {
    double *v = t->v;
    step_s = v[OWN_STEP] ? v[OWN_STEP] : step_s;
    evaluate(v);
    v[LEVEL] += step_s * v[D_LEVEL], v[SUM] += step_s * v[D_SUM], v[TIME] += step_s;
    events(t);
    return troubles(t);
}

static void begin(double *v, Flag has_tolerance, double tolerance, double start, Flag has_stop, double stop) {
    v[TOLERANCE] = has_tolerance ? tolerance : -1, v[START] = v[TIME] = start, v[STOP] = has_stop ? stop : -1;
}

#if FMI == 2
#define VALUES
#define SIZE(reference) 1
#else
#define VALUES , size_t count
#define SIZE(reference) ((reference) >= U ? (size_t)v[N] : 1)
#endif
#define ACCESS(Name, Type) \
    Status F(Get##Name)(void *c, const unsigned r[], size_t n, Type x[] VALUES) { \
        CALLED; \
        evaluate(v); \
        for (size_t i = 0; i < n; i++) for (size_t j = 0; j < SIZE(r[i]); j++) *x++ = (Type)v[r[i] + j]; \
        return (Status)OK; \
    } \
    Status F(Set##Name)(void *c, const unsigned r[], size_t n, const Type x[] VALUES) { \
        CALLED; \
        for (size_t i = 0; i < n; i++) for (size_t j = 0; j < SIZE(r[i]); j++) v[r[i] + j] = (double)*x++; \
        return (Status)OK; \
    }

Status F(SetString)(void *c, const unsigned r[], size_t n, const F(String) x[] VALUES) {
    CALLED; v[LABEL_LENGTH] = (double)strlen(x[0]); return (Status)OK;
}
Status F(SetDebugLogging)(void *c, Flag on, size_t n, const F(String) names[]) { CALLED; return (Status)OK; }
void F(FreeInstance)(void *c) { CALLED; free(t); }
Status F(ExitInitializationMode)(void *c) { CALLED; return (Status)OK; }
Status F(Terminate)(void *c) { CALLED; return (Status)OK; }
Status F(EnterEventMode)(void *c) { CALLED; return (Status)OK; }
Status F(EnterContinuousTimeMode)(void *c) { CALLED; return (Status)OK; }
Status F(SetTime)(void *c, double time) { CALLED; v[TIME] = time; return (Status)(isfinite(time) ? OK : FAILED); }
Status F(SetContinuousStates)(void *c, const double x[], size_t n) {
    CALLED; v[LEVEL] = x[0], v[SUM] = x[1]; return (Status)(isfinite(x[0] + x[1]) ? OK : FAILED);
}
Status F(GetContinuousStates)(void *c, double x[], size_t n) { CALLED; x[0] = v[LEVEL], x[1] = v[SUM]; return (Status)OK; }
Status F(GetNominalsOfContinuousStates)(void *c, double x[], size_t n) { CALLED; x[0] = 1, x[1] = 0; return (Status)OK; }
Status F(GetEventIndicators)(void *c, double z[], size_t n) {
    CALLED; z[0] = v[BRIM] - v[LEVEL]; return discards(&v[BAD_INDICATOR]);
}
Status F(CompletedIntegratorStep)(void *c, Flag no_going_back, Flag *has_event, Flag *ends) {
    CALLED; *has_event = *ends = 0; return troubles(t);
}
ACCESS(Boolean, Flag)

#if FMI == 2
ACCESS(Real, double)
ACCESS(Integer, int)
void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *functions, Flag visible, Flag logging) {
    return make(name, functions->logger, __func__);
}
Status fmi2SetupExperiment(void *c, Flag has_tolerance, double tolerance, double start, Flag has_stop, double stop) {
    CALLED; begin(v, has_tolerance, tolerance, start, has_stop, stop); return fmi2OK;
}
Status fmi2EnterInitializationMode(void *c) { CALLED; return troubles(t); }
Status fmi2DoStep(void *c, double time, double step_s, Flag no_going_back) {
    CALLED; Status status = step(t, step_s); return t->has_ended ? fmi2Discard : status;
}
Status fmi2GetBooleanStatus(void *c, const fmi2StatusKind kind, Flag *x) { CALLED; *x = t->has_ended; return fmi2OK; }
Status fmi2GetRealStatus(void *c, const fmi2StatusKind kind, double *x) { CALLED; *x = v[TIME]; return fmi2OK; }
Status fmi2GetDerivatives(void *c, double x[], size_t n) {
    CALLED; evaluate(v); x[0] = v[D_LEVEL], x[1] = v[D_SUM]; return discards(&v[BAD_SLOPE]);
}
Status fmi2NewDiscreteStates(void *c, fmi2EventInfo *info) {
    CALLED; events(t); *info = (fmi2EventInfo){0, t->has_ended, 0, 1, 1, fmin(next_beat(v), v[END_AT])}; return fmi2OK;
}
#else
ACCESS(Float64, double)
ACCESS(Float32, float)
ACCESS(Int32, int32_t)
ACCESS(Int64, int64_t)
ACCESS(UInt64, uint64_t)
void *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources, Flag visible, Flag logging,
                                   void *environment, Logger log) {
    return make(name, log, "fmi3Instantiate");
}
void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, Flag visible, Flag logging,
                                  Flag has_events, Flag returns_early, const unsigned between[], size_t n,
                                  void *environment, Logger log, fmi3IntermediateUpdateCallback update) {
    return make(name, log, "fmi3Instantiate");
}
Status fmi3EnterConfigurationMode(void *c) { CALLED; return fmi3OK; }
Status fmi3ExitConfigurationMode(void *c) { CALLED; return fmi3OK; }
Status fmi3EnterInitializationMode(void *c, Flag has_tolerance, double tolerance, double start, Flag has_stop, double stop) {
    CALLED; begin(v, has_tolerance, tolerance, start, has_stop, stop); return troubles(t);
}
Status fmi3DoStep(void *c, double time, double step_s, Flag no_going_back, Flag *has_event, Flag *ends, Flag *is_early,
                  double *reached) {
    CALLED; Status status = step(t, step_s); *has_event = *is_early = 0, *ends = t->has_ended, *reached = v[TIME]; return status;
}
Status fmi3GetContinuousStateDerivatives(void *c, double x[], size_t n) {
    CALLED; evaluate(v); x[0] = v[D_LEVEL], x[1] = v[D_SUM]; return discards(&v[BAD_SLOPE]);
}
Status fmi3UpdateDiscreteStates(void *c, Flag *again, Flag *ends, Flag *nominals, Flag *states, Flag *has_next, double *next) {
    CALLED; events(t);
    *again = *nominals = 0, *states = *has_next = 1, *ends = t->has_ended, *next = fmin(next_beat(v), v[END_AT]);
    return fmi3OK;
}
#endif
