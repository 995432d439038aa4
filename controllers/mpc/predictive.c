/* ---- The MPC and its observer ----
 *
 * The observer runs in every mode. A sample ends with the prediction for inputs that stay as they are, and the next one
 * adds the response to the move that was really made. While a sensor is bad the model runs on uncorrected.
 *
 * The plan keeps an input that is in manual at the operator's value, and moves the others around it.
 */

#define LAW_RETURNS_BY_ITSELF 0

static void law_start(const controller_design *design, law_memory *memory)
{
    (void)design;
    for (int i = 0; i < MPC_STATES; i++)
        memory->estimate[i] = memory->predicted[i] = 0.0;
    memory->phase = 0;
}

static int are_usable(const double *values, int count)
{
    for (int i = 0; i < count; i++)
        if (!is_usable(values[i]))
            return 0;
    return 1;
}

/* Every input depends on every reading and set point. */
static int law_is_affected(const controller_design *design, const controller_signals *signals, int input)
{
    (void)design;
    (void)input;
    return !are_usable(signals->reading, CONTROLLER_READINGS) || !are_usable(signals->setpoint, CONTROLLER_SETPOINTS);
}

static void add_last_move(const controller_design *design, law_memory *memory, const double *applied)
{
    const law_numbers *law = &design->law;
    double move[CONTROLLER_INPUTS];
    if (!are_usable(memory->predicted, law->states)) /* an unstable model has run on uncorrected for too long */
        for (int i = 0; i < law->states; i++)
            memory->predicted[i] = 0.0;
    for (int i = 0; i < CONTROLLER_INPUTS; i++)
        move[i] = applied[i] - design->input[i] - memory->predicted[law->first_input + i];
    for (int i = 0; i < law->states; i++)
        memory->estimate[i] = memory->predicted[i] + dot(law->response + i * CONTROLLER_INPUTS, move, CONTROLLER_INPUTS);
}

/* A bad set point or feed-forward signal keeps its last good value. */
static void take_known_signals(const controller_design *design, double *estimate, const controller_signals *signals)
{
    const int first_setpoint = design->law.states - CONTROLLER_SETPOINTS;
    for (int i = MPC_SENSORS; i < CONTROLLER_READINGS; i++)
        if (is_usable(signals->reading[i]))
            estimate[first_setpoint - CONTROLLER_READINGS + i] = signals->reading[i] - design->reading[i];
    for (int i = 0; i < CONTROLLER_SETPOINTS; i++)
        if (is_usable(signals->setpoint[i]))
            estimate[first_setpoint + i] = signals->setpoint[i] - design->setpoint[i];
}

static void correct(const controller_design *design, law_memory *memory, const double *reading)
{
    const law_numbers *law = &design->law;
    const double *seen = law->seen + memory->phase * MPC_SENSORS * law->states;
    const double *correction = law->correction + memory->phase * law->states * MPC_SENSORS;
    double innovation[MPC_SENSORS];
    for (int i = 0; i < MPC_SENSORS; i++)
        innovation[i] = reading[i] - design->reading[i] - dot(seen + i * law->states, memory->estimate, law->states);
    for (int i = 0; i < law->states; i++)
        memory->estimate[i] += dot(correction + i * MPC_SENSORS, innovation, MPC_SENSORS);
}

/* `predicted` is free at this point, and holds the new values meanwhile. */
static void advance_queues(const law_numbers *law, law_memory *memory)
{
    const double *advance = law->advance + memory->phase * law->queued * law->states;
    for (int i = 0; i < law->queued; i++)
        memory->predicted[i] = dot(advance + i * law->states, memory->estimate, law->states);
    for (int i = 0; i < law->queued; i++)
        memory->estimate[law->first_queued + i] = memory->predicted[i];
}

static void law_observe(const controller_design *design, law_memory *memory, const controller_signals *signals,
                        const double *applied, const int *fixed)
{
    const law_numbers *law = &design->law;
    (void)fixed;
    add_last_move(design, memory, applied);
    take_known_signals(design, memory->estimate, signals);
    if (are_usable(signals->reading, MPC_SENSORS))
        correct(design, memory, signals->reading);
    advance_queues(law, memory);
    for (int i = 0; i < law->states; i++)
        memory->predicted[i] = dot(law->transition + i * law->states, memory->estimate, law->states);
    memory->phase = (memory->phase + 1) % law->cycle;
}

/* `asked` holds the values of the fixed inputs, and is given those of the others. Returns 0 if the solver fails. */
static int law_decide(const controller_design *design, law_memory *memory, const double *applied, const int *fixed,
                      double *asked)
{
    const law_numbers *law = &design->law;
    qp_work *work = &memory->work;
    for (int row = 0; row < law->rows; row++) {
        const int input = law->row_input[row];
        work->value[row] = dot(law->optimum + row * law->states, memory->estimate, law->states);
        work->lower[row] = law->lower[row];
        work->upper[row] = law->upper[row];
        if (input < 0 || !fixed[input])
            continue;
        if (row < CONTROLLER_INPUTS) { /* its first move takes it to its value */
            work->lower[row] = work->upper[row] = (asked[input] - applied[input]) / law->move_size[input];
        } else if (row < MPC_MOVES) { /* and there it stays */
            work->lower[row] = work->upper[row] = 0.0;
        } else { /* which is within its bounds */
            work->lower[row] = -OPEN;
            work->upper[row] = OPEN;
        }
    }
    if (!solve_qp(law, work))
        return 0;
    for (int i = 0; i < CONTROLLER_INPUTS; i++)
        asked[i] = applied[i] + law->move_size[i] * work->value[i];
    return 1;
}

#ifdef SELF_TEST
static unsigned long long law_checksum(const law_numbers *law)
{
    const int sizes[] = {law->states, law->cycle, law->first_input, law->first_queued, law->queued, law->rows};
    const int gains = law->cycle * MPC_SENSORS * law->states;
    unsigned long long sum = checksum_of_integers(sizes, 6) + checksum_of_integers(law->row_input, law->rows);
    sum += checksum(law->transition, law->states * law->states);
    sum += checksum(law->response, law->states * CONTROLLER_INPUTS) + checksum(law->move_size, CONTROLLER_INPUTS);
    sum += checksum(law->seen, gains) + checksum(law->correction, gains);
    sum += checksum(law->advance, law->queued ? law->cycle * law->queued * law->states : 1);
    sum += checksum(law->optimum, law->rows * law->states) + checksum(law->normals, law->rows * MPC_UNKNOWNS);
    sum += checksum(law->lower, law->rows) + checksum(law->upper, law->rows) + checksum(law->tolerance, law->rows);
    return sum;
}
#endif
