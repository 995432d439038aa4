/* ---- The interface ---- */

/* Define this as `static` to keep several controllers in one program, each included in a file of its own. */
#ifndef CONTROLLER_API
#define CONTROLLER_API
#endif

/* In rising order of concern. */
enum {
    CONTROLLER_AUTOMATIC,
    CONTROLLER_MANUAL,
    CONTROLLER_BAD_READBACK, /* automatic, with the last command in place of the read-back */
    CONTROLLER_BAD_READING,  /* held, since a reading or set point that it depends on is bad */
    CONTROLLER_FAILED        /* held, since no move was found */
};

/* What the controller is given at each sample, in the plant's units. A value is bad if it is NaN, or 1e30 or more. */
typedef struct {
    double reading[CONTROLLER_READINGS];
    double setpoint[CONTROLLER_SETPOINTS];
    int use_readback[CONTROLLER_INPUTS];
    double readback[CONTROLLER_INPUTS]; /* the value that the input really had during the last sample */
    int manual[CONTROLLER_INPUTS];
    double manual_value[CONTROLLER_INPUTS]; /* the operator's value. A bad one leaves the input as it is. */
} controller_signals;

/* The numbers of one operating case. */
typedef struct {
    double reading[CONTROLLER_READINGS]; /* the steady state */
    double setpoint[CONTROLLER_SETPOINTS];
    double input[CONTROLLER_INPUTS];
    double lower[CONTROLLER_INPUTS];
    double upper[CONTROLLER_INPUTS];
    double max_move[CONTROLLER_INPUTS]; /* in one sample */
    law_numbers law;
} controller_design;

/* All that one controller remembers. The caller provides it, and reads `command` and `status`. */
typedef struct {
    double command[CONTROLLER_INPUTS]; /* the plant's inputs, to apply until the next sample */
    int status[CONTROLLER_INPUTS];
    int operating_case;
    int has_commanded;
    int was_in_manual[CONTROLLER_INPUTS]; /* since the law last decided it */
    double balance[CONTROLLER_INPUTS];
    law_memory law;
} controller_state;

/* Put a controller at rest at a case's steady state, and fill `signals` with that state, all in automatic and with
 * no operator's values. Returns 0, or -1 if there is no such case. */
CONTROLLER_API int controller_start(controller_state *state, controller_signals *signals, int operating_case);

/* Take one sample. Returns the status of most concern. */
CONTROLLER_API int controller_step(controller_state *state, const controller_signals *signals);
