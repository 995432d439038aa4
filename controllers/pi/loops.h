/* ---- What PID loops are made of ---- */

/* One loop, with its coefficients for its own sample time h. Outer loops come first, and those on one selector stand
 * together. An index is -1 where there is nothing to point to. */
typedef struct {
    int reading;        /* the variable that it holds */
    int setpoint;       /* its set point among the signals, unless it has a master */
    int master;         /* the first of the loops that move its set point */
    int input;          /* the plant's input that it moves, unless it moves a set point */
    int inner;          /* the reading of the variable whose set point it moves */
    int leader;         /* the first loop on its selector, or itself */
    int side;           /* -1 on a low selector, and otherwise 1 */
    int period;         /* h, in samples of the controller */
    double gain;        /* on set point - reading, with its sign */
    double integral;    /* gain * h / integral time */
    double tracking;    /* min(h / tracking time, 1), or 0 for a fixed bias */
    double derivative;  /* gain * derivative time / (Tf + h), where Tf = derivative time / 10 */
    double smoothing;   /* h / (Tf + h) */
    double handed_back; /* what an excess of this loop adds to that of its masters */
    double bias;        /* its request at the steady state */
    double low;         /* the bounds of its request */
    double high;
    double feedforward[CONTROLLER_READINGS]; /* the gain on each reading's deviation from its steady value */
    int reaches[CONTROLLER_INPUTS];          /* whether it moves each input, directly or through inner loops */
} pid_loop;

typedef struct {
    const pid_loop *loops;
} law_numbers;

typedef struct {
    double integral;
    double balance;  /* what makes a fixed bias return from manual without a bump. It fades. */
    double filtered; /* the reading, filtered for the derivative */
    double asked;
    double sent;     /* of a leader: the request that was picked, within its loop's bounds */
    int has_asked;
    int has_filtered;
    int resting;     /* none of the inputs that it reaches is automatic */
    int returning;   /* it has been in manual, and takes over at its next sample */
    int phase;       /* the samples since it was last due */
} pid_memory;

typedef struct {
    pid_memory loops[PID_LOOPS];
    int started;
} law_memory;
