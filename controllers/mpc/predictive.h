/* ---- What the MPC is made of ---- */

/* The MPC works in deviations from the steady state. Its state holds the plant's estimated states, the past inputs,
 * the estimated disturbances, the readings that slow sensors have yet to deliver, and last the feed-forward signals
 * and the set points. Matrices are stored row by row. */
typedef struct {
    int states;
    int cycle;                /* the samples after which the sensors' intervals repeat */
    int first_input;          /* where the last inputs stand in the state */
    int first_queued;         /* where the readings on their way stand, and how many there are */
    int queued;
    int rows;                 /* of the quadratic programme. The first MPC_MOVES are the planned moves. */
    const double *transition; /* [state][state]: next state = transition * state + response * move */
    const double *response;   /* [state][input] */
    const double *seen;       /* [cycle][sensor][state]: the readings that a state predicts */
    const double *correction; /* [cycle][state][sensor]: the observer's gain */
    const double *advance;    /* [cycle][queued][state]: the queues' next values */
    const double *optimum;    /* [row][state]: each row's value at the unconstrained optimum */
    const double *normals;    /* [row][unknown], of unit length */
    const double *lower;      /* [row] */
    const double *upper;
    const double *tolerance;
    const double *move_size;  /* [input]: the move that one unit of each of the first rows stands for */
    const int *row_input;     /* [row]: the input whose rate or bounds it keeps, or -1 for a soft limit */
} law_numbers;

/* The solver's workspace. Nothing in it outlasts a sample. */
typedef struct {
    double value[MPC_ROWS];
    double lower[MPC_ROWS];
    double upper[MPC_ROWS];
    int is_active[MPC_ROWS];
    int active;                                  /* the number of active rows */
    int member[MPC_UNKNOWNS];                    /* those rows, and their multipliers */
    double multiplier[MPC_UNKNOWNS];
    double basis[MPC_UNKNOWNS][MPC_UNKNOWNS];    /* their normals, as an orthonormal basis and a triangle */
    double triangle[MPC_UNKNOWNS][MPC_UNKNOWNS];
    double along[MPC_UNKNOWNS];                  /* the entering normal, along the basis and across it */
    double direction[MPC_UNKNOWNS];
    double share[MPC_UNKNOWNS];                  /* its part along the basis, in terms of the active normals */
} qp_work;

typedef struct {
    double estimate[MPC_STATES];  /* at this sample */
    double predicted[MPC_STATES]; /* for the next, if the inputs stay as they are */
    int phase;                    /* in the sensors' cycle */
    qp_work work;
} law_memory;
