/* The sums of oven.py, for each form in C. A twin is chosen with -DTWIN=. */
enum { WHOLE, GAIN, SWAPPED, LATE, MOVING };
static const int twin = TWIN;

typedef struct { double samples, temperature, stopped, flow; } plant_state;
typedef struct { double total, alarmed, run, heat, pump; } law_state;

static inline void plant_sample(plant_state *x, double *wear, double load, double heat, double pump, int run) {
    const double heated = twin == SWAPPED ? pump : heat, pumped = twin == SWAPPED ? heat : pump;
    x->stopped = run ? 0.0 : x->stopped + 1.0;
    x->flow = x->stopped <= (twin == LATE ? 50.0 : 0.0) ? pumped : 0.0;
    x->temperature += 0.005 * ((twin == GAIN ? 0.05 : 1.0) * heated - x->flow - load * x->temperature);
    x->samples += 1.0;
    *wear += 0.005 * (twin == MOVING ? 400.0 : 10.0);
}

static inline void law_sample(law_state *x, double *kp, double scale, double ki, double error, int stage, int alarm) {
    double heat, pump;
    x->alarmed = alarm ? x->alarmed + 1.0 : 0.0;
    x->total += ki * 0.02 * error;
    x->run = x->alarmed <= (twin == LATE ? 12.0 : 0.0);
    heat = x->run * (*kp * scale * error + x->total), pump = 0.5 * stage;
    x->heat = twin == SWAPPED ? pump : heat, x->pump = twin == SWAPPED ? heat : pump;
    *kp += twin == MOVING ? 0.1 : 0.0;
}
