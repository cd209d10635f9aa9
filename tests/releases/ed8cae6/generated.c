/* A controller in the form that Embedded Coder gives. */
typedef struct { double speed_error; } ExtU_pi_T;
typedef struct { double u; } ExtY_pi_T;
typedef struct { double Kp; } P_pi_T;

ExtU_pi_T pi_U;
ExtY_pi_T pi_Y;
P_pi_T pi_P = {0};
static double integral;

void pi_initialize(void) { integral = 0; }

void pi_step(void) {
    integral += 0.02 * pi_U.speed_error;
    pi_Y.u = pi_P.Kp * pi_U.speed_error + integral;
}
