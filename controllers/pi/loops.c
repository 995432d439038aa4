/* ---- The PID loops ----
 *
 * With the error e = set point - y, each loop computes, once in each of its sample times,
 *
 *     integral += integral coefficient * e - tracking * excess
 *     asked     = integral + gain * e - derivative * (y - filtered) + feed-forward
 *     filtered += smoothing * (y - filtered)
 *
 * `excess` is by how much its last request went beyond what was applied, so a loop does not wind up at a limit, behind
 * a selector, or above an inner loop that is limited.
 *
 * A loop rests while none of the inputs that it reaches is automatic. After a bad reading it goes on from where it
 * was. After manual mode it takes over from the input's position, or from the reading of its inner variable.
 */

#define LAW_RETURNS_BY_ITSELF 1

static void law_start(const controller_design *design, law_memory *memory)
{
    for (int n = 0; n < PID_LOOPS; n++) {
        pid_memory *own = &memory->loops[n];
        own->integral = own->asked = own->sent = design->law.loops[n].bias;
        own->balance = own->filtered = 0.0;
        own->has_asked = own->has_filtered = own->resting = own->returning = own->phase = 0;
    }
    memory->started = 0;
}

/* Whether an input depends on a bad reading or set point. */
static int law_is_affected(const controller_design *design, const controller_signals *signals, int input)
{
    for (int n = 0; n < PID_LOOPS; n++) {
        const pid_loop *loop = &design->law.loops[n];
        if (!loop->reaches[input])
            continue;
        if (loop->setpoint >= 0 && !is_usable(signals->setpoint[loop->setpoint]))
            return 1;
        for (int j = 0; j < CONTROLLER_READINGS; j++)
            if ((j == loop->reading || loop->feedforward[j] != 0.0) && !is_usable(signals->reading[j]))
                return 1;
    }
    return 0;
}

static void find_resting(const pid_loop *loops, law_memory *memory, const int *manual, const int *fixed)
{
    for (int n = 0; n < PID_LOOPS; n++) {
        pid_memory *own = &memory->loops[n];
        int in_manual = loops[n].master >= 0 && memory->loops[loops[n].master].returning;
        own->resting = 1;
        for (int i = 0; i < CONTROLLER_INPUTS; i++) {
            if (loops[n].reaches[i] && !fixed[i])
                own->resting = 0;
            if (loops[n].reaches[i] && manual[i])
                in_manual = 1;
        }
        if (own->resting)
            own->has_filtered = 0;
        if (own->resting && in_manual)
            memory->loops[loops[n].leader].returning = 1;
    }
}

/* Inner loops come first, since they hand their excess outwards. */
static void find_excess(const pid_loop *loops, const law_memory *memory, const double *applied, double *excess)
{
    double handed_back[PID_LOOPS]; /* by leader */
    for (int n = 0; n < PID_LOOPS; n++)
        excess[n] = handed_back[n] = 0.0;
    for (int n = PID_LOOPS - 1; n >= 0; n--) {
        const pid_loop *loop = &loops[n];
        const pid_memory *own = &memory->loops[n];
        const pid_memory *leader = &memory->loops[loop->leader];
        if (!own->has_asked || own->resting || leader->returning)
            continue;
        excess[n] = own->asked - (loop->input >= 0 ? applied[loop->input] : leader->sent) + handed_back[loop->leader];
        if (loop->master >= 0)
            handed_back[loop->master] += loop->handed_back * excess[n];
    }
}

static double error_of(const pid_loop *loop, const law_memory *memory, const controller_signals *signals)
{
    const double target = loop->master >= 0 ? memory->loops[loop->master].sent : signals->setpoint[loop->setpoint];
    return target - signals->reading[loop->reading];
}

static double feedforward_of(const controller_design *design, const pid_loop *loop, const controller_signals *signals)
{
    double sum = 0.0;
    for (int j = 0; j < CONTROLLER_READINGS; j++)
        if (loop->feedforward[j] != 0.0)
            sum += loop->feedforward[j] * (signals->reading[j] - design->reading[j]);
    return sum;
}

static void compute(const controller_design *design, law_memory *memory, const controller_signals *signals, int n,
                    double excess)
{
    const pid_loop *loop = &design->law.loops[n];
    pid_memory *own = &memory->loops[n];
    const double reading = signals->reading[loop->reading];
    const double error = error_of(loop, memory, signals);
    const double change = own->has_filtered ? reading - own->filtered : 0.0;
    own->integral += loop->integral * error - loop->tracking * excess;
    own->balance *= FADING;
    own->asked = own->integral + loop->gain * error - loop->derivative * change;
    own->asked += feedforward_of(design, loop, signals) + own->balance;
    own->filtered = reading - (1.0 - loop->smoothing) * change;
    own->has_asked = own->has_filtered = 1;
}

/* Start the loops from `first` up to `end` so that together they ask for `position`. One that its selector passes over
 * starts as far from there as its error keeps it. */
static void take_over(const controller_design *design, law_memory *memory, const controller_signals *signals,
                      int first, int end, double position)
{
    const pid_loop *loops = design->law.loops;
    double action[PID_LOOPS] = {0.0}; /* what each adds to its integral */
    double lead[PID_LOOPS] = {0.0};   /* how far from the position each would stand by */
    int picked = first;
    int picked_is_able = -1;
    for (int n = first; n < end; n++) {
        const double proportional = loops[n].gain * error_of(&loops[n], memory, signals);
        const int is_able = loops[n].low <= position && position <= loops[n].high;
        action[n] = proportional + feedforward_of(design, &loops[n], signals);
        lead[n] = loops[n].tracking > 0.0 ? proportional : memory->loops[n].integral + action[n] - position;
        if (is_able > picked_is_able || (is_able == picked_is_able && loops[n].side * (lead[n] - lead[picked]) > 0.0)) {
            picked = n;
            picked_is_able = is_able;
        }
    }
    for (int n = first; n < end; n++) {
        pid_memory *own = &memory->loops[n];
        const int stands_by = n != picked && loops[n].side * lead[n] < 0.0;
        own->asked = stands_by ? position + lead[n] : position;
        own->filtered = signals->reading[loops[n].reading];
        own->has_asked = own->has_filtered = 1;
        own->returning = 0;
        if (loops[n].tracking > 0.0)
            own->integral = own->asked - action[n];
        else
            own->balance = own->asked - action[n] - own->integral;
    }
}

/* Pass on the lowest or the highest request of the loops from `first` up to `end`. */
static void pick_request(const pid_loop *loops, law_memory *memory, int first, int end)
{
    pid_memory *leader = &memory->loops[first];
    for (int n = first; n < end; n++) {
        const double request = clip(memory->loops[n].asked, loops[n].low, loops[n].high);
        if (n == first || loops[n].side * request > loops[n].side * leader->sent)
            leader->sent = request;
    }
}

static void law_observe(const controller_design *design, law_memory *memory, const controller_signals *signals,
                        const double *applied, const int *fixed)
{
    const pid_loop *loops = design->law.loops;
    double excess[PID_LOOPS];
    for (int n = 0; n < PID_LOOPS && !memory->started; n++) /* the first read-back stands in for the steady value */
        if (loops[n].tracking > 0.0 && loops[n].input >= 0)
            memory->loops[n].integral = applied[loops[n].input];
    memory->started = 1;
    find_resting(loops, memory, signals->manual, fixed);
    find_excess(loops, memory, applied, excess);

    for (int first = 0, end = 0; first < PID_LOOPS; first = end) {
        const pid_loop *leader = &loops[first];
        end = first + 1;
        while (end < PID_LOOPS && loops[end].leader == first)
            end++;
        if (memory->loops[first].resting)
            continue;
        if (memory->loops[first].returning) {
            const double position = leader->input >= 0 ? applied[leader->input] : signals->reading[leader->inner];
            take_over(design, memory, signals, first, end, position);
        } else {
            for (int n = first; n < end; n++)
                if (memory->loops[n].phase == 0 || !memory->loops[n].has_asked)
                    compute(design, memory, signals, n, excess[n]);
        }
        pick_request(loops, memory, first, end);
    }
    for (int n = 0; n < PID_LOOPS; n++)
        memory->loops[n].phase = (memory->loops[n].phase + 1) % loops[n].period;
}

static int law_decide(const controller_design *design, law_memory *memory, const double *applied, const int *fixed,
                      double *asked)
{
    (void)applied;
    for (int n = 0; n < PID_LOOPS; n++) {
        const pid_loop *loop = &design->law.loops[n];
        if (loop->leader == n && loop->input >= 0 && !fixed[loop->input])
            asked[loop->input] = memory->loops[n].sent;
    }
    return 1;
}

#ifdef SELF_TEST
static unsigned long long law_checksum(const law_numbers *law)
{
    unsigned long long sum = 0;
    for (int n = 0; n < PID_LOOPS; n++) {
        const pid_loop *loop = &law->loops[n];
        const int wiring[] = {loop->reading, loop->setpoint, loop->master, loop->input,
                              loop->inner,   loop->leader,   loop->side,   loop->period};
        const double tuning[] = {loop->gain,        loop->integral, loop->tracking, loop->derivative, loop->smoothing,
                                 loop->handed_back, loop->bias,     loop->low,      loop->high};
        sum += checksum_of_integers(wiring, 8) + checksum_of_integers(loop->reaches, CONTROLLER_INPUTS);
        sum += checksum(tuning, 9) + checksum(loop->feedforward, CONTROLLER_READINGS);
    }
    return sum;
}
#endif
