/* The paper's adaptive second-order sliding mode controller, as the built-in dsmc2, in single precision. Numbers in
 * parentheses are the paper's equations. It calls no maths library, so every processor rounds it alike.
 *
 * Its settings are phi0_air, phi0_speed, phi0_fuel and phi0_exhaust, and the first value of any tunable. */
#include <stddef.h>
#include <string.h>

#include "coldloop.h"

enum { AIR_MASS, ENGINE_SPEED, FUEL_FLOW, AFR, EXHAUST_TEMP, SENSORS };
enum { AFR_REF, SPEED_REF, EXHAUST_REF, REFERENCES };
enum { AIR_COMMAND, FUEL_COMMAND, SPARK_COMMAND, ACTUATORS };
enum { AIR, SPEED, FUEL, EXHAUST, LOOPS };
enum { OTHER_PLANT = 1, BAD_SETTING };

#define COUNT(array) ((int32_t)(sizeof(array) / sizeof(array)[0]))
#define TORQUE_PER_AIR_NM_KG 30000.0f
#define INERTIA_KG_M2 0.1454f
#define FUEL_TIME_CONSTANT_S 0.06f
#define EXHAUST_BASE_C 600.0f
#define EXHAUST_PER_SPARK_C_DEG 7.5f
#define STALL_SPEED_RAD_S 20.0f
#define AFI_MIN 0.1f
#define PHI_MIN 0.1f
#define PHI_MAX 3.0f
#define MAX_ADAPTATION_GAIN 0.5f
#define MAX_PHI_STEP 0.1f

/* Each loop has the model x(k+1) = x(k) + T (phi f + g u) of (22), and makes its error obey s(k+1) = -beta s(k). */
typedef struct {
    float beta, rho, phi_hat, f, low, high;
    int saturated; /* 1 after a demand over the range, and -1 after one under it. */
} Loop;

static Loop loops[LOOPS];
static float tick_s, air_mass_target_kg;
static int64_t last_tick;

/* What coldloop sees is in doubles. */
static double adaptive, betas[LOOPS], rhos[LOOPS], phi_hats[LOOPS], drifts[LOOPS], target_in_force_kg;

static const coldloop_tunable TUNABLES[] = {
    {"adaptive", &adaptive, 0, 1},
    {"beta_air", &betas[AIR], 0, 1},
    {"beta_speed", &betas[SPEED], 0, 1},
    {"beta_fuel", &betas[FUEL], 0, 1},
    {"beta_exhaust", &betas[EXHAUST], 0, 1},
    {"rho_air", &rhos[AIR], 1e-30, 1e30},
    {"rho_speed", &rhos[SPEED], 1e-30, 1e30},
    {"rho_fuel", &rhos[FUEL], 1e-30, 1e30},
    {"rho_exhaust", &rhos[EXHAUST], 1e-30, 1e30},
};

static const coldloop_diagnostic DIAGNOSTICS[] = {
    {"phi_hat_air", NULL, &phi_hats[AIR]},
    {"phi_hat_speed", NULL, &phi_hats[SPEED]},
    {"phi_hat_fuel", NULL, &phi_hats[FUEL]},
    {"phi_hat_exhaust", NULL, &phi_hats[EXHAUST]},
    {"model_air_drift_kg_s", "kg/s", &drifts[AIR]},
    {"model_speed_drift_rad_s2", "rad/s²", &drifts[SPEED]},
    {"model_fuel_drift_kg_s2", "kg/s²", &drifts[FUEL]},
    {"model_exhaust_drift_c_s", "°C/s", &drifts[EXHAUST]},
    {"air_mass_target_kg", "kg", &target_in_force_kg},
};

static double setting(const coldloop_setup *setup, const char *name, double otherwise) {
    for (int32_t i = 0; i < setup->setting_count; i++)
        if (!strcmp(setup->settings[i].name, name)) return setup->settings[i].value;
    return otherwise;
}

static int is_the_engine(const coldloop_setup *setup) {
    return setup->sensor_count == SENSORS && setup->reference_count == REFERENCES &&
           setup->actuator_count == ACTUATORS && !strcmp(setup->sensors[AIR_MASS].name, "air_mass_kg");
}

int32_t coldloop_start(const coldloop_setup *setup) {
    static const char *const PHI0_NAMES[LOOPS] = {"phi0_air", "phi0_speed", "phi0_fuel", "phi0_exhaust"};
    static const double PHI0[LOOPS] = {1.5, 0.5, 1.5, 0.5}, TYPICAL_DRIFTS[LOOPS] = {0.0125, 1030, 0.017, 1200};
    if (!is_the_engine(setup)) return OTHER_PLANT;
    /* The speed loop's command is the air mass, which is useless beyond what the air loop can measure. */
    const coldloop_signal *ranges[LOOPS] = {&setup->actuators[AIR_COMMAND], &setup->sensors[AIR_MASS],
                                            &setup->actuators[FUEL_COMMAND], &setup->actuators[SPARK_COMMAND]};
    for (int i = 0; i < LOOPS; i++) {
        float phi0 = (float)setting(setup, PHI0_NAMES[i], PHI0[i]);
        if (!(PHI_MIN <= phi0 && phi0 <= PHI_MAX)) return BAD_SETTING;
        loops[i] = (Loop){.phi_hat = phi0, .low = (float)ranges[i]->low, .high = (float)ranges[i]->high};
        betas[i] = 0.05;
        rhos[i] = 0.4 * setup->tick_s * (TYPICAL_DRIFTS[i] * TYPICAL_DRIFTS[i]);
    }
    adaptive = 1;
    for (int i = 0; i < COUNT(TUNABLES); i++) *TUNABLES[i].value = setting(setup, TUNABLES[i].name, *TUNABLES[i].value);
    tick_s = (float)setup->tick_s;
    last_tick = -2;
    *setup->extras = (coldloop_extras){.preview_ticks = 2,
                                       .diagnostic_count = COUNT(DIAGNOSTICS),
                                       .tunable_count = COUNT(TUNABLES),
                                       .diagnostics = DIAGNOSTICS,
                                       .tunables = TUNABLES};
    return 0;
}

static float at_least(float value, float low) { return value < low ? low : value; }
static float within(float value, float low, float high) { return value > high ? high : at_least(value, low); }

/* (A5), with the volumetric efficiency of (A6). */
static float cylinder_air_kg_s(float m, float w) {
    float efficiency = m * m * (-0.1636f * w * w - 7.093f * w - 1750.0f) +
                       m * (0.0029f * w * w - 0.4033f * w + 85.38f) - (1.06e-6f * w * w - 0.0021f * w - 0.2719f);
    return 0.0254f * efficiency * m * w;
}

static float speed_drift(float speed_rad_s) { return -(100.0f + 0.4f * speed_rad_s) / INERTIA_KG_M2; }

/* AFI (A2) is a cosine, here by Taylor's series. It is kept from zero, since (27) divides by it. */
static float afr_influence(float afr) {
    float x = 0.13f * (afr - 13.5f), cosine = 1.0f;
    for (int n = 12; n > 0; n -= 2) cosine = 1.0f - cosine * x * x / (float)(n * (n - 1));
    return at_least(cosine, AFI_MIN);
}

/* Whether adapting on an error would push a saturated demand further out. */
static int would_wind_up(const Loop *loop, float error) { return (float)loop->saturated * error < 0; }

/* (23). Far from its typical f, a whole step would throw the estimate from bound to bound. */
static void adapt(Loop *loop, float error) {
    float step = tick_s * error * loop->f / loop->rho, gain = tick_s * loop->f * tick_s * loop->f / loop->rho;
    step = within(step / at_least(gain / MAX_ADAPTATION_GAIN, 1.0f), -MAX_PHI_STEP, MAX_PHI_STEP);
    loop->phi_hat = within(loop->phi_hat + step, PHI_MIN, PHI_MAX);
}

/* The g u that places the pole (18). Equations (24) to (27) are its four cases. */
static float rate(const Loop *loop, float s, float f, float target_change) {
    return (target_change - (1.0f + loop->beta) * s) / tick_s - loop->phi_hat * f;
}

static float limit(Loop *loop, float demand) {
    loop->saturated = (demand > loop->high) - (demand < loop->low);
    return within(demand, loop->low, loop->high);
}

/* The speed loop's synthetic command (25). */
static float air_mass_for(float speed_rad_s, float ref_rad_s, float next_ref_rad_s) {
    float wanted = rate(&loops[SPEED], speed_rad_s - ref_rad_s, speed_drift(speed_rad_s), next_ref_rad_s - ref_rad_s);
    return limit(&loops[SPEED], wanted * INERTIA_KG_M2 / TORQUE_PER_AIR_NM_KG);
}

int32_t coldloop_step(int64_t tick, const double *sensors, const double *references, double *commands) {
    Loop *air = &loops[AIR], *speed = &loops[SPEED], *fuel = &loops[FUEL], *exhaust = &loops[EXHAUST];
    float x[SENSORS], now[REFERENCES], next[REFERENCES], later_rad_s = (float)references[2 * REFERENCES + SPEED_REF];
    for (int i = 0; i < SENSORS; i++) x[i] = (float)sensors[i];
    for (int i = 0; i < REFERENCES; i++) now[i] = (float)references[i], next[i] = (float)references[REFERENCES + i];
    for (int i = 0; i < LOOPS; i++) loops[i].beta = (float)betas[i], loops[i].rho = (float)rhos[i];

    float afi = afr_influence(x[AFR]), revolution_s = 6.2831853f / at_least(x[ENGINE_SPEED], STALL_SPEED_RAD_S);
    air->f = -cylinder_air_kg_s(x[AIR_MASS], x[ENGINE_SPEED]);
    speed->f = speed_drift(x[ENGINE_SPEED]);
    fuel->f = -x[FUEL_FLOW] / FUEL_TIME_CONSTANT_S;
    exhaust->f = (EXHAUST_BASE_C * afi - x[EXHAUST_TEMP]) / revolution_s;

    /* After a lost frame the last target is out of date, and the errors say nothing about phi. */
    int follows = tick == last_tick + 1;
    last_tick = tick;
    float target_kg = follows ? air_mass_target_kg : air_mass_for(x[ENGINE_SPEED], now[SPEED_REF], next[SPEED_REF]);
    /* With the air flow as the two sensors give it, the fuel's error is zero just where (14) is. */
    float air_kg_s = x[AFR] * x[FUEL_FLOW];
    /* At an end of its range, the AFR sensor gives only a bound. */
    if (x[AFR] <= 5.0f ? -air->f < air_kg_s : x[AFR] >= 30.0f && -air->f > air_kg_s) air_kg_s = -air->f;
    float fuel_target = air_kg_s / now[AFR_REF];
    const float s[LOOPS] = {x[AIR_MASS] - target_kg, x[ENGINE_SPEED] - now[SPEED_REF], x[FUEL_FLOW] - fuel_target,
                            x[EXHAUST_TEMP] - now[EXHAUST_REF]};
    if (follows && adaptive != 0)
        for (int i = 0; i < LOOPS; i++) /* Speed is driven through air. */
            if (!would_wind_up(&loops[i], s[i]) && !(i == SPEED && would_wind_up(air, s[i]))) adapt(&loops[i], s[i]);

    /* The cascade needs the next tick's air mass target, so it predicts the next speed. */
    float torque_rate = TORQUE_PER_AIR_NM_KG * x[AIR_MASS] / INERTIA_KG_M2;
    float next_speed_rad_s = x[ENGINE_SPEED] + tick_s * (speed->phi_hat * speed->f + torque_rate);
    air_mass_target_kg = air_mass_for(next_speed_rad_s, next[SPEED_REF], later_rad_s);

    /* Air (19), (24). */
    float air_demand = rate(air, s[AIR], air->f, air_mass_target_kg - target_kg);
    float next_air_mass_kg = x[AIR_MASS] + tick_s * (limit(air, air_demand) + air->phi_hat * air->f);

    /* Fuel (14), (26). The model gives only the air flow's change. */
    float next_air_kg_s = cylinder_air_kg_s(next_air_mass_kg, next_speed_rad_s) + (air_kg_s + air->f);
    float next_fuel_target = next_air_kg_s / next[AFR_REF];
    float fuel_demand = FUEL_TIME_CONSTANT_S * rate(fuel, s[FUEL], fuel->f, next_fuel_target - fuel_target);
    limit(fuel, fuel_demand);

    /* Exhaust temperature (16), (27). */
    float heating = rate(exhaust, s[EXHAUST], exhaust->f, next[EXHAUST_REF] - now[EXHAUST_REF]);
    float spark_demand = heating * revolution_s / (EXHAUST_PER_SPARK_C_DEG * afi);
    limit(exhaust, spark_demand);

    commands[AIR_COMMAND] = (double)air_demand;
    commands[FUEL_COMMAND] = (double)fuel_demand;
    commands[SPARK_COMMAND] = (double)spark_demand;
    for (int i = 0; i < LOOPS; i++) {
        phi_hats[i] = (double)loops[i].phi_hat;
        drifts[i] = (double)(loops[i].phi_hat * loops[i].f);
    }
    target_in_force_kg = (double)target_kg;
    return 0;
}
