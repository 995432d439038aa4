/* A jacketed reactor, written as plainly as an engineer would: one array, indexed by value reference.
   It has only the functions that a solver calls. Each macro gives it one habit. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { CONC, TEMP, JACKET, D_CONC, D_TEMP, D_JACKET, COOLANT, FEED_TEMP, VOLUME, UA, START, SPARE, HEAT, TRACE, COUNT };
enum { OK = 0, ERROR = 3 };
typedef struct { double r[COUNT], per_volume, time; int started, tripped; } Model;

static void compute(Model *m) {
    double *r = m->r;
    double rate = 0.5 * exp(5000 * (1 / 340.0 - 1 / r[TEMP])) * r[CONC];
    r[HEAT] = m->tripped ? 0 : r[UA] * (r[TEMP] - r[JACKET]);
    r[D_CONC] = (2 - r[CONC]) * m->per_volume - rate;
    r[D_TEMP] = (r[FEED_TEMP] - r[TEMP] - r[HEAT]) * m->per_volume + 20 * rate;
    r[D_JACKET] = r[COOLANT] * (290 - r[JACKET]) + r[HEAT];
#ifdef SENSOR
    r[TRACE] = SENSOR;
#endif
#ifdef SPINS
    for (volatile double root = r[TEMP]; root < 0;) root = r[TEMP];
#endif
}

static int derivatives(Model *m, double *rates) {
#ifdef FAILS
    if (FAILS) return ERROR;
#endif
#ifdef CRASHES
    if (CRASHES) *(volatile int *)0 = 1;
#endif
    compute(m);
    for (int i = 0; i < 3; i++) rates[i] = m->r[D_CONC + i];
    return OK;
}

static int set_states(Model *m, const double *x) {
#ifndef IGNORES_STATES
    for (int i = 0; i < 3; i++) m->r[i] = x[i];
#endif
#ifdef CLAMPS
    m->r[CONC] = fmax(m->r[CONC], 0);
#endif
    return OK;
}

static int set(Model *m, const unsigned *references, size_t n, const double *values) {
    for (size_t i = 0; i < n; i++) {
        m->r[references[i]] = values[i];
        if (references[i] == START) m->r[TEMP] = values[i];
    }
    return OK;
}

static int get(Model *m, const unsigned *references, size_t n, double *values) {
    compute(m);
    for (size_t i = 0; i < n; i++) values[i] = m->r[references[i]];
    return OK;
}

static int start(Model *m) {
#ifdef STARTS_ONCE
    if (m->started++) return OK;
#endif
    m->per_volume = 1 / m->r[VOLUME];
    return OK;
}

static void update(Model *m) {
#ifdef JUMPS
    if (JUMPS) m->r[TEMP] = 330;
#endif
}

static int complete(Model *m, bool *event, bool *terminate) {
#ifdef LATCHES
    m->tripped |= LATCHES;
#endif
#ifdef JUMPS
    *event = JUMPS;
#endif
#ifdef TERMINATES
    *terminate = TERMINATES;
#endif
    return OK;
}

static Model *create(void) {
#ifdef GLOBAL
    static Model only;
    Model *m = &only;
#else
    Model *m = malloc(sizeof *m);
#endif
    *m = (Model){{1, 330, 310, 0, 0, 0, 2, 330, 2, 2, 330, 1}};
    return m;
}

static void destroy(Model *m) {
#ifndef GLOBAL
    free(m);
#endif
}

#if VERSION == 2
#define FMI(name) fmi2##name
void *fmi2Instantiate() { return create(); }
int fmi2SetupExperiment() { return OK; }
int fmi2SetReal(Model *m, const unsigned *r, size_t n, const double *v) { return set(m, r, n, v); }
int fmi2GetReal(Model *m, const unsigned *r, size_t n, double *v) { return get(m, r, n, v); }
int fmi2GetDerivatives(Model *m, double *rates) { return derivatives(m, rates); }
int fmi2NewDiscreteStates(Model *m) { update(m); return OK; }
#else
#define FMI(name) fmi3##name
void *fmi3InstantiateModelExchange() { return create(); }
int fmi3SetFloat64(Model *m, const unsigned *r, size_t n, const double *v) { return set(m, r, n, v); }
int fmi3GetFloat64(Model *m, const unsigned *r, size_t n, double *v) { return get(m, r, n, v); }
int fmi3GetContinuousStateDerivatives(Model *m, double *rates) { return derivatives(m, rates); }
int fmi3UpdateDiscreteStates(Model *m) { update(m); return OK; }
#endif
void FMI(FreeInstance)(Model *m) { destroy(m); }
int FMI(EnterInitializationMode)() { return OK; }
int FMI(ExitInitializationMode)(Model *m) { return start(m); }
int FMI(EnterContinuousTimeMode)() { return OK; }
int FMI(SetTime)(Model *m, double time) { m->time = time; return OK; }
int FMI(SetContinuousStates)(Model *m, const double *x) { return set_states(m, x); }
int FMI(GetContinuousStates)(Model *m, double *x) { memcpy(x, m->r, 3 * sizeof *x); return OK; }
int FMI(CompletedIntegratorStep)(Model *m, int unused, bool *event, bool *end) { return complete(m, event, end); }
#ifndef BARE
#ifndef RESET
#define RESET OK
#endif
int FMI(Reset)() { return RESET; }
int FMI(EnterEventMode)() { return OK; }
int FMI(GetEventIndicators)() { return OK; }
#endif
