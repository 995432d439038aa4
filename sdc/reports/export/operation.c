/* ---- Read-back, manual mode, bad readings and the status ----
 *
 * An input that is in manual takes the operator's value, within its bounds. One that a bad reading affects, or for
 * which the law finds no move, keeps its last command: a read-back with a bias would make it creep. The law observes
 * the plant in every mode, so that it is ready whenever an input is given back to it.
 *
 * A law that decides all inputs together would jump when one of them returns from manual. So the moves of that sample
 * are cancelled by a balance, which is added to the later moves too, and fades.
 */

CONTROLLER_API int controller_start(controller_state *state, controller_signals *signals, int operating_case)
{
    if (operating_case < 0 || operating_case >= CONTROLLER_CASES)
        return -1;
    const controller_design *design = &designs[operating_case];
    for (int i = 0; i < CONTROLLER_READINGS; i++)
        signals->reading[i] = design->reading[i];
    for (int i = 0; i < CONTROLLER_SETPOINTS; i++)
        signals->setpoint[i] = design->setpoint[i];
    for (int i = 0; i < CONTROLLER_INPUTS; i++) {
        signals->use_readback[i] = 0;
        signals->readback[i] = design->input[i];
        signals->manual[i] = 0;
        signals->manual_value[i] = BAD;
        state->command[i] = design->input[i];
        state->status[i] = CONTROLLER_AUTOMATIC;
        state->was_in_manual[i] = 0;
        state->balance[i] = 0.0;
    }
    state->operating_case = operating_case;
    state->has_commanded = 0;
    law_start(design, &state->law);
    return 0;
}

/* Set each input's status, and find where it has been and, unless it is automatic, where it goes. */
static void take_modes(controller_state *state, const controller_signals *signals, double *applied, int *fixed)
{
    const controller_design *design = &designs[state->operating_case];
    for (int i = 0; i < CONTROLLER_INPUTS; i++) {
        const int held = law_is_affected(design, signals, i);
        applied[i] = state->command[i];
        fixed[i] = held || signals->manual[i];
        state->status[i] = CONTROLLER_AUTOMATIC;
        if (signals->use_readback[i] && is_usable(signals->readback[i]))
            applied[i] = clip(signals->readback[i], design->lower[i], design->upper[i]);
        else if (signals->use_readback[i])
            state->status[i] = CONTROLLER_BAD_READBACK;
        if (!state->has_commanded) /* the first read-back stands in for the last command */
            state->command[i] = applied[i];
        if (held)
            state->status[i] = CONTROLLER_BAD_READING;
        if (signals->manual[i]) {
            state->status[i] = CONTROLLER_MANUAL;
            state->was_in_manual[i] = 1;
            if (is_usable(signals->manual_value[i]))
                state->command[i] = clip(signals->manual_value[i], design->lower[i], design->upper[i]);
        }
    }
    state->has_commanded = 1;
}

/* A return changes the plan for every input, so each that is decided then gets a new balance. */
static void add_balance(controller_state *state, const double *applied, const int *decided, double *asked)
{
    int is_return = 0;
    for (int i = 0; i < CONTROLLER_INPUTS; i++)
        is_return = is_return || (decided[i] && state->was_in_manual[i]);
    for (int i = 0; i < CONTROLLER_INPUTS; i++) {
        if (is_return)
            state->balance[i] = decided[i] ? applied[i] - asked[i] : 0.0;
        if (decided[i]) {
            asked[i] = is_return ? applied[i] : asked[i] + state->balance[i];
            state->was_in_manual[i] = 0;
        }
    }
}

CONTROLLER_API int controller_step(controller_state *state, const controller_signals *signals)
{
    const controller_design *design = &designs[state->operating_case];
    double applied[CONTROLLER_INPUTS];
    double asked[CONTROLLER_INPUTS];
    int fixed[CONTROLLER_INPUTS];
    int decided[CONTROLLER_INPUTS];
    int any_free = 0;
    int worst = CONTROLLER_AUTOMATIC;

    take_modes(state, signals, applied, fixed);
    for (int i = 0; i < CONTROLLER_INPUTS; i++) {
        asked[i] = state->command[i];
        any_free = any_free || !fixed[i];
        state->balance[i] *= FADING;
    }
    law_observe(design, &state->law, signals, applied, fixed);
    const int solved = any_free && law_decide(design, &state->law, applied, fixed, asked);
    for (int i = 0; i < CONTROLLER_INPUTS; i++)
        decided[i] = solved && !fixed[i] && is_usable(asked[i]);
    if (!LAW_RETURNS_BY_ITSELF)
        add_balance(state, applied, decided, asked);

    for (int i = 0; i < CONTROLLER_INPUTS; i++) {
        if (decided[i]) {
            const double reached = clip(asked[i], applied[i] - design->max_move[i], applied[i] + design->max_move[i]);
            state->command[i] = clip(reached, design->lower[i], design->upper[i]);
        } else if (!fixed[i]) {
            state->status[i] = CONTROLLER_FAILED;
        }
        if (state->status[i] > worst)
            worst = state->status[i];
    }
    return worst;
}
