/* The controller of controller.c behind the interface of FMI 2.0 for co-simulation.
 *
 * Samples fall at the start time and at each multiple of the sample time after it. fmi2DoStep from t to t + h takes the
 * samples from t up to, but not at, t + h, with the inputs as they were set for t. The outputs change only there.
 *
 * The standard's types are declared below, so no header is needed. Define FMI2_FUNCTION_PREFIX to link statically.
 */

#include <stddef.h>

#define CONTROLLER_API static
#include "controller.c"

#define JOINED(prefix, name) prefix##name
#define PREFIXED(prefix, name) JOINED(prefix, name)
#ifdef FMI2_FUNCTION_PREFIX
#define FMI(name) PREFIXED(FMI2_FUNCTION_PREFIX, fmi2##name)
#else
#define FMI(name) fmi2##name
#endif

#if defined(_WIN32) || defined(__CYGWIN__)
#define EXPORTED __declspec(dllexport)
#elif defined(__GNUC__)
#define EXPORTED __attribute__((visibility("default")))
#else
#define EXPORTED
#endif

typedef enum { FMI_OK, FMI_WARNING, FMI_DISCARD, FMI_ERROR } fmi_status;
enum { FMI_CO_SIMULATION = 1 };

typedef struct {
    void (*logger)(void *environment, const char *name, fmi_status status, const char *category, const char *text, ...);
    void *(*allocate)(size_t count, size_t size);
    void (*release)(void *memory);
    void (*step_finished)(void *environment, fmi_status status);
    void *environment;
} fmi_callbacks;

/* A value reference is GROUP_SIZE * group + position, as in modelDescription.xml. */
#define GROUP_SIZE 100000u
enum { GENERAL, READING, SETPOINT, READBACK, MANUAL_VALUE, COMMAND, USE_READBACK, MANUAL, STATUS };
enum { TIME, SAMPLE_TIME, OPERATING_CASE, WORST_STATUS };

/* A sample this close to the end of a step, as a share of the sample time, belongs to the next step. */
#define CLOCK_TOLERANCE 1e-6

/* All that changes. It holds no pointer, so that a copy of its bytes is a saved state. */
typedef struct {
    controller_state state;
    controller_signals signals;
    controller_signals was_set; /* 1 for each real signal that the importer has set. The others follow the case. */
    double time;
    double start_time;
    double sample_time;
    double samples; /* taken so far */
    int status;
    int is_running;
    int has_warned;
} snapshot;

typedef struct {
    snapshot now;
    fmi_callbacks callbacks;
    char name[128];
} instance;

static void copy_bytes(void *to, const void *from, size_t count)
{
    for (size_t i = 0; i < count; i++)
        ((unsigned char *)to)[i] = ((const unsigned char *)from)[i];
}

static fmi_status report(const instance *fmu, fmi_status status, const char *text)
{
    const char *category = status == FMI_WARNING ? "logStatusWarning" : "logStatusError";
    if (fmu && fmu->callbacks.logger)
        fmu->callbacks.logger(fmu->callbacks.environment, fmu->name, status, category, text);
    return status;
}

/* ---- Variables ---- */

static double *real_signal(controller_signals *signals, unsigned reference)
{
    const unsigned at = reference % GROUP_SIZE;
    switch (reference / GROUP_SIZE) {
    case READING: return at < CONTROLLER_READINGS ? &signals->reading[at] : NULL;
    case SETPOINT: return at < CONTROLLER_SETPOINTS ? &signals->setpoint[at] : NULL;
    case READBACK: return at < CONTROLLER_INPUTS ? &signals->readback[at] : NULL;
    case MANUAL_VALUE: return at < CONTROLLER_INPUTS ? &signals->manual_value[at] : NULL;
    default: return NULL;
    }
}

static double *real_variable(snapshot *now, unsigned reference)
{
    if (reference == TIME)
        return &now->time;
    if (reference == SAMPLE_TIME)
        return &now->sample_time;
    if (reference / GROUP_SIZE == COMMAND && reference % GROUP_SIZE < CONTROLLER_INPUTS)
        return &now->state.command[reference % GROUP_SIZE];
    return real_signal(&now->signals, reference);
}

static int *integer_variable(snapshot *now, unsigned reference)
{
    if (reference == OPERATING_CASE)
        return &now->state.operating_case;
    if (reference == WORST_STATUS)
        return &now->status;
    if (reference / GROUP_SIZE == STATUS && reference % GROUP_SIZE < CONTROLLER_INPUTS)
        return &now->state.status[reference % GROUP_SIZE];
    return NULL;
}

static int *boolean_variable(snapshot *now, unsigned reference)
{
    if (reference / GROUP_SIZE == USE_READBACK && reference % GROUP_SIZE < CONTROLLER_INPUTS)
        return &now->signals.use_readback[reference % GROUP_SIZE];
    if (reference / GROUP_SIZE == MANUAL && reference % GROUP_SIZE < CONTROLLER_INPUTS)
        return &now->signals.manual[reference % GROUP_SIZE];
    return NULL;
}

/* Returns 0 if there is no such case. */
static int change_case(snapshot *now, int operating_case)
{
    controller_signals steady;
    if (controller_start(&now->state, &steady, operating_case) != 0)
        return 0;
    for (unsigned group = READING; group <= MANUAL_VALUE; group++)
        for (unsigned reference = group * GROUP_SIZE; real_signal(&steady, reference); reference++)
            if (*real_signal(&now->was_set, reference) == 0.0)
                *real_signal(&now->signals, reference) = *real_signal(&steady, reference);
    return 1;
}

#define NO_SUCH_VARIABLE "There is no variable of this type with this value reference."
#define NOT_SETTABLE "Only inputs can be set, and parameters until initialisation has ended."

EXPORTED fmi_status FMI(GetReal)(instance *fmu, const unsigned references[], size_t count, double values[])
{
    for (size_t i = 0; i < count; i++) {
        const double *variable = fmu ? real_variable(&fmu->now, references[i]) : NULL;
        if (!variable)
            return report(fmu, FMI_ERROR, NO_SUCH_VARIABLE);
        values[i] = *variable;
    }
    return FMI_OK;
}

EXPORTED fmi_status FMI(GetInteger)(instance *fmu, const unsigned references[], size_t count, int values[])
{
    for (size_t i = 0; i < count; i++) {
        const int *variable = fmu ? integer_variable(&fmu->now, references[i]) : NULL;
        if (!variable)
            return report(fmu, FMI_ERROR, NO_SUCH_VARIABLE);
        values[i] = *variable;
    }
    return FMI_OK;
}

EXPORTED fmi_status FMI(GetBoolean)(instance *fmu, const unsigned references[], size_t count, int values[])
{
    for (size_t i = 0; i < count; i++) {
        const int *variable = fmu ? boolean_variable(&fmu->now, references[i]) : NULL;
        if (!variable)
            return report(fmu, FMI_ERROR, NO_SUCH_VARIABLE);
        values[i] = *variable;
    }
    return FMI_OK;
}

EXPORTED fmi_status FMI(SetReal)(instance *fmu, const unsigned references[], size_t count, const double values[])
{
    for (size_t i = 0; i < count; i++) {
        double *signal = fmu ? real_signal(&fmu->now.signals, references[i]) : NULL;
        if (signal) {
            *signal = values[i];
            *real_signal(&fmu->now.was_set, references[i]) = 1.0;
        } else if (!fmu || references[i] != SAMPLE_TIME || fmu->now.is_running) {
            return report(fmu, FMI_ERROR, NOT_SETTABLE);
        } else if (!(values[i] > 0.0 && is_usable(values[i]))) {
            return report(fmu, FMI_ERROR, "The sample time must be positive.");
        } else {
            fmu->now.sample_time = values[i];
        }
    }
    return FMI_OK;
}

EXPORTED fmi_status FMI(SetInteger)(instance *fmu, const unsigned references[], size_t count, const int values[])
{
    for (size_t i = 0; i < count; i++) {
        if (!fmu || references[i] != OPERATING_CASE || fmu->now.is_running)
            return report(fmu, FMI_ERROR, NOT_SETTABLE);
        if (!change_case(&fmu->now, values[i]))
            return report(fmu, FMI_ERROR, "There is no such operating case. The parameter's description lists them.");
    }
    return FMI_OK;
}

EXPORTED fmi_status FMI(SetBoolean)(instance *fmu, const unsigned references[], size_t count, const int values[])
{
    for (size_t i = 0; i < count; i++) {
        int *variable = fmu ? boolean_variable(&fmu->now, references[i]) : NULL;
        if (!variable)
            return report(fmu, FMI_ERROR, NOT_SETTABLE);
        *variable = values[i] != 0;
    }
    return FMI_OK;
}

/* ---- The life of an instance ---- */

EXPORTED const char *FMI(GetTypesPlatform)(void)
{
    return "default";
}

EXPORTED const char *FMI(GetVersion)(void)
{
    return "2.0";
}

EXPORTED fmi_status FMI(Reset)(instance *fmu)
{
    if (!fmu)
        return FMI_ERROR;
    for (size_t i = 0; i < sizeof fmu->now; i++)
        ((unsigned char *)&fmu->now)[i] = 0;
    fmu->now.sample_time = CONTROLLER_SAMPLE_TIME;
    controller_start(&fmu->now.state, &fmu->now.signals, CONTROLLER_MAIN_CASE);
    return FMI_OK;
}

static int is_our_guid(const char *guid)
{
    for (size_t i = 0; i < sizeof FMU_GUID; i++)
        if (!guid || guid[i] != FMU_GUID[i])
            return 0;
    return 1;
}

EXPORTED instance *FMI(Instantiate)(const char *name, int type, const char *guid, const char *resources,
                                    const fmi_callbacks *callbacks, int visible, int logging)
{
    (void)resources, (void)visible, (void)logging;
    if (!callbacks || !callbacks->allocate || !callbacks->release)
        return NULL;
    instance *fmu = callbacks->allocate(1, sizeof(instance)); /* which fills it with zeros */
    if (!fmu)
        return NULL;
    copy_bytes(&fmu->callbacks, callbacks, sizeof *callbacks);
    for (size_t i = 0; name && name[i] && i + 1 < sizeof fmu->name; i++)
        fmu->name[i] = name[i];
    if (type != FMI_CO_SIMULATION || !is_our_guid(guid)) {
        report(fmu, FMI_ERROR, "This FMU is for co-simulation, with the GUID of its own modelDescription.xml.");
        callbacks->release(fmu);
        return NULL;
    }
    FMI(Reset)(fmu);
    return fmu;
}

EXPORTED void FMI(FreeInstance)(instance *fmu)
{
    if (fmu)
        fmu->callbacks.release(fmu);
}

EXPORTED fmi_status FMI(SetupExperiment)(instance *fmu, int has_tolerance, double tolerance, double start_time,
                                         int has_stop_time, double stop_time)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop_time, (void)stop_time;
    if (!fmu || fmu->now.is_running)
        return report(fmu, FMI_ERROR, "Reset the FMU before another experiment.");
    fmu->now.time = fmu->now.start_time = start_time;
    return FMI_OK;
}

EXPORTED fmi_status FMI(EnterInitializationMode)(instance *fmu)
{
    return fmu ? FMI_OK : FMI_ERROR;
}

EXPORTED fmi_status FMI(ExitInitializationMode)(instance *fmu)
{
    if (!fmu)
        return FMI_ERROR;
    fmu->now.is_running = 1;
    return FMI_OK;
}

EXPORTED fmi_status FMI(Terminate)(instance *fmu)
{
    return fmu ? FMI_OK : FMI_ERROR;
}

EXPORTED fmi_status FMI(DoStep)(instance *fmu, double time, double step, int is_final)
{
    (void)is_final;
    if (!fmu || !fmu->now.is_running)
        return report(fmu, FMI_ERROR, "Initialise the FMU before its first step.");
    if (!(step >= 0.0 && is_usable(time + step)))
        return report(fmu, FMI_ERROR, "A step must be finite, and not negative.");
    snapshot *now = &fmu->now;
    controller_signals signals;
    const double first = now->samples;
    copy_bytes(&signals, &now->signals, sizeof signals);
    now->time = time + step;
    while (now->start_time + (now->samples + CLOCK_TOLERANCE) * now->sample_time < now->time) {
        now->status = controller_step(&now->state, &signals);
        now->samples += 1.0;
        for (int i = 0; i < CONTROLLER_INPUTS; i++) /* the read-back is older than this command */
            signals.use_readback[i] = 0;
    }
    if (now->samples - first < 2.0 || now->has_warned)
        return FMI_OK;
    now->has_warned = 1;
    return report(fmu, FMI_WARNING,
                  "A step holds several samples, which then see the same readings. Shorten the step to the sample "
                  "time. If your clock counts in another unit than the plant's, set the parameter sample_time.");
}

/* ---- Saved states ---- */

static fmi_status save(instance *fmu, const void *bytes, snapshot **saved)
{
    if (!*saved)
        *saved = fmu->callbacks.allocate(1, sizeof(snapshot));
    if (!*saved)
        return report(fmu, FMI_ERROR, "There is no memory for a saved state.");
    copy_bytes(*saved, bytes, sizeof(snapshot));
    return FMI_OK;
}

EXPORTED fmi_status FMI(GetFMUstate)(instance *fmu, snapshot **saved)
{
    return fmu && saved ? save(fmu, &fmu->now, saved) : FMI_ERROR;
}

EXPORTED fmi_status FMI(SetFMUstate)(instance *fmu, const snapshot *saved)
{
    if (!fmu || !saved)
        return FMI_ERROR;
    copy_bytes(&fmu->now, saved, sizeof *saved);
    return FMI_OK;
}

EXPORTED fmi_status FMI(FreeFMUstate)(instance *fmu, snapshot **saved)
{
    if (fmu && saved && *saved) {
        fmu->callbacks.release(*saved);
        *saved = NULL;
    }
    return FMI_OK;
}

/* ---- What the standard asks for, and a controller has no use for ---- */

#define UNUSED "This FMU does not offer that function."

EXPORTED fmi_status FMI(SetDebugLogging)(instance *fmu, int logging, size_t count, const char *const categories[])
{
    (void)fmu, (void)logging, (void)count, (void)categories;
    return FMI_OK;
}

EXPORTED fmi_status FMI(GetString)(instance *fmu, const unsigned references[], size_t count, const char *values[])
{
    (void)references, (void)values;
    return count ? report(fmu, FMI_ERROR, NO_SUCH_VARIABLE) : FMI_OK;
}

EXPORTED fmi_status FMI(SetString)(instance *fmu, const unsigned references[], size_t count, const char *const values[])
{
    (void)references, (void)values;
    return count ? report(fmu, FMI_ERROR, NO_SUCH_VARIABLE) : FMI_OK;
}

EXPORTED fmi_status FMI(SerializedFMUstateSize)(instance *fmu, snapshot *saved, size_t *size)
{
    (void)saved, (void)size;
    return report(fmu, FMI_ERROR, UNUSED);
}

EXPORTED fmi_status FMI(SerializeFMUstate)(instance *fmu, snapshot *saved, char bytes[], size_t size)
{
    (void)saved, (void)bytes, (void)size;
    return report(fmu, FMI_ERROR, UNUSED);
}

EXPORTED fmi_status FMI(DeSerializeFMUstate)(instance *fmu, const char bytes[], size_t size, snapshot **saved)
{
    (void)bytes, (void)size, (void)saved;
    return report(fmu, FMI_ERROR, UNUSED);
}

EXPORTED fmi_status FMI(GetDirectionalDerivative)(instance *fmu, const unsigned unknowns[], size_t unknown_count,
                                                  const unsigned knowns[], size_t known_count, const double seed[],
                                                  double result[])
{
    (void)unknowns, (void)unknown_count, (void)knowns, (void)known_count, (void)seed, (void)result;
    return report(fmu, FMI_ERROR, UNUSED);
}

EXPORTED fmi_status FMI(SetRealInputDerivatives)(instance *fmu, const unsigned references[], size_t count,
                                                 const int orders[], const double values[])
{
    (void)references, (void)count, (void)orders, (void)values;
    return report(fmu, FMI_ERROR, UNUSED);
}

EXPORTED fmi_status FMI(GetRealOutputDerivatives)(instance *fmu, const unsigned references[], size_t count,
                                                  const int orders[], double values[])
{
    (void)references, (void)count, (void)orders, (void)values;
    return report(fmu, FMI_ERROR, UNUSED);
}

EXPORTED fmi_status FMI(CancelStep)(instance *fmu)
{
    return report(fmu, FMI_ERROR, UNUSED);
}

/* A step always ends at once, so there is no status to ask for. */
#define NO_STATUS(function, type)                                           \
    EXPORTED fmi_status FMI(function)(instance *fmu, int kind, type *value) \
    {                                                                       \
        (void)fmu, (void)kind, (void)value;                                 \
        return FMI_DISCARD;                                                 \
    }

NO_STATUS(GetStatus, fmi_status)
NO_STATUS(GetRealStatus, double)
NO_STATUS(GetIntegerStatus, int)
NO_STATUS(GetBooleanStatus, int)
NO_STATUS(GetStringStatus, const char *)

#ifdef FMU_WITHOUT_RUNTIME
/* The entry point that Windows' C runtime would supply. There is nothing to set up. */
int DllMainCRTStartup(void *library, unsigned long reason, void *reserved)
{
    (void)library, (void)reason, (void)reserved;
    return 1;
}
#endif
