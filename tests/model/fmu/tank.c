/* The surge tank of tests/small.py as an FMU for Model Exchange. FMI is 2 or 3, and other macros add one trait each.
 *
 * It is as strict as the standard allows: a parameter can be set only before initialisation, which computes the
 * conductance and the first level, and a relation is decided only in event mode.
 */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { LEVEL, RATE, VALVE, FEED, AREA, K, OUTFLOW, CONDUCTANCE, FIRST_LEVEL, VOLUME, CLOCK, INDICATOR, REALS, SHARES = 20, PARTS };
enum { INSTANTIATED, INITIALISING, EVENT, CONTINUOUS, BROKEN };
enum { OK = 0, ERROR = 3 };

#ifdef _WIN32
#define SCHEME "file:///"
#else
#define SCHEME "file://"
#endif
#ifndef EDGE
#define EDGE 1.1
#endif
#ifndef GAIN
#define GAIN 1.0
#endif
#if defined WEIR || defined HYSTERESIS || defined REINIT
#define INDICATORS 1
#else
#define INDICATORS 0
#endif

typedef void Logger2(void *, const char *, int, const char *, const char *, ...);
typedef void Logger3(void *, int, const char *, const char *);
typedef struct {
    double r[REALS], shares[2], time, factor, root;
    int mode, high;
    void *logger;
} Tank;

static int alive;
static double conductance;

static int complain(Tank *t, const char *text) {
    t->mode = BROKEN;
#if FMI == 2
    ((Logger2 *)t->logger)(NULL, "tank", ERROR, "error", "%s at %.1f m", text, EDGE);
#else
    ((Logger3 *)t->logger)(NULL, ERROR, "error", text);
#endif
    return ERROR;
}

static int reset(Tank *t) {
    t->r[VALVE] = 0.5, t->r[FEED] = 2, t->r[AREA] = 5, t->r[K] = 4, t->r[FIRST_LEVEL] = 0.5;
    t->shares[0] = 0.25, t->shares[1] = 0.75;
    t->mode = INSTANTIATED, t->high = 0, t->time = 0, t->root = 1;
#ifdef BAD_RESET
    t->factor *= 1.01;
#endif
    return OK;
}

static Tank *create(const char *resources, void *logger) {
#if defined ONCE || defined SECRETLY_ONCE
    if (alive) return NULL;
#endif
    Tank *t = calloc(1, sizeof(Tank));
    reset(t);
    t->logger = logger, t->factor = GAIN, alive++;
#ifdef RESOURCE
    char name[4096];
    snprintf(name, sizeof name, FMI == 2 ? "%s/data/factor.txt" : "%sdata/factor.txt", resources + (FMI == 2 ? strlen(SCHEME) : 0));
    FILE *file = fopen(name, "r");
    if (!file || fscanf(file, "%lf", &t->factor) != 1) return NULL;
    fclose(file);
#endif
    return t;
}

static int initialise(Tank *t) {
#ifdef UNLICENSED
    return complain(t, "no licence");
#endif
    conductance = t->r[CONDUCTANCE] = t->r[K] * t->factor;
    t->r[LEVEL] = 2 * t->r[FIRST_LEVEL];
    t->mode = EVENT;
    return OK;
}

#ifdef RECURSES
static double descend(volatile double depth) { return depth < 0 ? 0 : sqrt(descend(depth + 1) + depth); }
#endif

static int compute(Tank *t) {
    double *r = t->r, root = sqrt(r[LEVEL]);
    if (t->mode == BROKEN) return ERROR;
#ifdef GLOBAL
    r[CONDUCTANCE] = conductance;
#endif
#ifdef ITERATES /* from the last solution, so the last digits depend on it */
    for (int i = 0; i < 100 && fabs(t->root * t->root - r[LEVEL]) > 1e-12; i++) t->root = (t->root + r[LEVEL] / t->root) / 2;
    root = t->root;
#endif
    r[OUTFLOW] = r[CONDUCTANCE] * r[VALVE] * root;
#if defined WEIR || defined HYSTERESIS
    if (t->high) r[OUTFLOW] += 3 * (r[LEVEL] - EDGE);
#endif
#ifdef TIMED
    if (t->time > 5000) r[OUTFLOW] *= 1.1;
#endif
    if (r[LEVEL] > EDGE) {
#if defined FAILS
        return complain(t, "the tank overflows");
#elif defined NOT_A_NUMBER
        r[OUTFLOW] = NAN;
#elif defined ABORTS
        abort();
#elif defined SEGFAULTS
        *(volatile double *)8 = 0;
#elif defined RECURSES
        r[OUTFLOW] = descend(0);
#elif defined EXITS
        exit(0);
#endif
    }
    r[RATE] = (r[FEED] - r[OUTFLOW]) / r[AREA], r[VOLUME] = r[AREA] * r[LEVEL], r[CLOCK] = t->time;
    return OK;
}

static double indicator(Tank *t) {
#ifdef HYSTERESIS
    if (t->high) return t->r[LEVEL] - 0.7 * EDGE;
#endif
    return t->r[LEVEL] - EDGE;
}

/* Returns whether a time event is scheduled. */
static int update(Tank *t) {
    t->high = INDICATORS && indicator(t) > 0;
#ifdef REINIT
    if (t->high) t->r[LEVEL] = 0.5, t->high = 0;
#endif
#ifdef SAMPLED
    return 1;
#endif
    return 0;
}

static int set(Tank *t, const unsigned *references, size_t count, const double *values) {
    for (size_t i = 0; i < count; i++) {
        unsigned which = references[i];
        int parameter = which == AREA || which == K || which == FIRST_LEVEL || which == SHARES;
        if (parameter ? t->mode > INITIALISING : which != VALVE && which != FEED) return complain(t, "cannot be set");
        if (which == SHARES) t->shares[0] = *values++, t->shares[1] = *values++;
        else t->r[which] = *values++;
    }
    return OK;
}

static int get(Tank *t, const unsigned *references, size_t count, double *values) {
    if (compute(t)) return ERROR;
    for (size_t i = 0; i < count; i++) {
        if (references[i] == PARTS) *values++ = t->shares[0] * t->r[OUTFLOW], *values++ = t->shares[1] * t->r[OUTFLOW];
        else if (references[i] < REALS) *values++ = t->r[references[i]];
        else return complain(t, "no such real variable");
    }
    return OK;
}

static int move(Tank *t, int from, int to) { return t->mode == from ? (t->mode = to, OK) : complain(t, "wrong mode"); }

#define JOIN(version, name) fmi##version##name
#define NAME(version, name) JOIN(version, name)
#define API(name) NAME(FMI, name)

void API(FreeInstance)(Tank *t) { free(t), alive--; }
int API(Reset)(Tank *t) { return reset(t); }
int API(ExitInitializationMode)(Tank *t) { return move(t, INITIALISING, EVENT) ? ERROR : initialise(t); }
int API(EnterEventMode)(Tank *t) { return move(t, CONTINUOUS, EVENT); }
int API(EnterContinuousTimeMode)(Tank *t) { return move(t, EVENT, CONTINUOUS); }
int API(SetTime)(Tank *t, double time) { return t->time = time, OK; }
int API(SetContinuousStates)(Tank *t, const double *x, size_t n) { return t->r[LEVEL] = *x, move(t, CONTINUOUS, CONTINUOUS); }
int API(GetContinuousStates)(Tank *t, double *x, size_t n) { return *x = t->r[LEVEL], OK; }
int API(GetEventIndicators)(Tank *t, double *z, size_t n) { return *z = indicator(t), OK; }

static int derivatives(Tank *t, double *rates) { return compute(t) ? ERROR : (*rates = t->r[RATE], OK); }

#if FMI == 2
void *fmi2Instantiate(const char *name, int kind, const char *guid, const char *resources, void **callbacks, int visible, int logs) {
    return kind || strcmp(guid, "{tank}") ? NULL : create(resources, callbacks[0]);
}
int fmi2SetupExperiment(Tank *t, int tolerant, double tolerance, double start, int stops, double stop) { return OK; }
int fmi2EnterInitializationMode(Tank *t) { return move(t, INSTANTIATED, INITIALISING); }
int fmi2NewDiscreteStates(Tank *t, int *info) { return memset(info, 0, 32), info[4] = update(t), move(t, EVENT, EVENT); }
int fmi2SetReal(Tank *t, const unsigned *which, size_t n, const double *values) { return set(t, which, n, values); }
int fmi2GetReal(Tank *t, const unsigned *which, size_t n, double *values) { return get(t, which, n, values); }
int fmi2GetDerivatives(Tank *t, double *rates, size_t n) { return derivatives(t, rates); }
#else
void *fmi3InstantiateModelExchange(const char *name, const char *token, const char *resources, bool visible, bool logs, void *environment, Logger3 *logger) {
    return strcmp(token, "{tank}") ? NULL : create(resources, logger);
}
int fmi3EnterInitializationMode(Tank *t, bool tolerant, double tolerance, double start, bool stops, double stop) {
    return move(t, INSTANTIATED, INITIALISING);
}
int fmi3UpdateDiscreteStates(Tank *t, bool *again, bool *ends, bool *nominals, bool *states, bool *timed, double *time) {
    *again = *ends = *nominals = *states = false, *timed = update(t), *time = 1;
    return move(t, EVENT, EVENT);
}
int fmi3SetFloat64(Tank *t, const unsigned *which, size_t n, const double *values, size_t m) { return set(t, which, n, values); }
int fmi3GetFloat64(Tank *t, const unsigned *which, size_t n, double *values, size_t m) { return get(t, which, n, values); }
int fmi3GetContinuousStateDerivatives(Tank *t, double *rates, size_t n) { return derivatives(t, rates); }
#endif
