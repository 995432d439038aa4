#include <stdio.h>

static unsigned long long checksum_of_case(int operating_case)
{
    const controller_design *design = &designs[operating_case];
    unsigned long long sum = law_checksum(&design->law) + checksum(tolerances[operating_case], CONTROLLER_INPUTS);
    sum += checksum(design->reading, CONTROLLER_READINGS) + checksum(design->setpoint, CONTROLLER_SETPOINTS);
    sum += checksum(design->input, CONTROLLER_INPUTS) + checksum(design->max_move, CONTROLLER_INPUTS);
    sum += checksum(design->lower, CONTROLLER_INPUTS) + checksum(design->upper, CONTROLLER_INPUTS);
    for (int k = 0; k < TEST_SAMPLES; k++) {
        const test_vector *vector = &vectors[operating_case][k];
        const controller_signals *given = &vector->signals;
        sum += checksum(given->reading, CONTROLLER_READINGS) + checksum(given->setpoint, CONTROLLER_SETPOINTS);
        sum += checksum(given->readback, CONTROLLER_INPUTS) + checksum(given->manual_value, CONTROLLER_INPUTS);
        sum += checksum_of_integers(given->use_readback, CONTROLLER_INPUTS);
        sum += checksum_of_integers(given->manual, CONTROLLER_INPUTS);
        sum += checksum(vector->command, CONTROLLER_INPUTS) + checksum_of_integers(vector->status, CONTROLLER_INPUTS);
    }
    return sum;
}

/* Replay one case's vectors, and count the commands that differ. */
static int replay(int operating_case)
{
    static controller_state state;
    controller_signals steady;
    int faults = 0;
    controller_start(&state, &steady, operating_case);
    for (int k = 0; k < TEST_SAMPLES; k++) {
        const test_vector *vector = &vectors[operating_case][k];
        controller_step(&state, &vector->signals);
        for (int i = 0; i < CONTROLLER_INPUTS; i++) {
            const double error = state.command[i] - vector->command[i];
            const double tolerance = tolerances[operating_case][i];
            if (error <= tolerance && -error <= tolerance && state.status[i] == vector->status[i])
                continue;
            if (faults++ == 0)
                printf("Case %d, sample %d, input %d: %.17g with status %d, and not %.17g with status %d.\n",
                       operating_case, k, i, state.command[i], state.status[i], vector->command[i], vector->status[i]);
        }
    }
    return faults;
}

int main(void)
{
    const double sample_time = CONTROLLER_SAMPLE_TIME;
    unsigned long long sum = checksum(&sample_time, 1);
    int faults = 0;
    for (int operating_case = 0; operating_case < CONTROLLER_CASES; operating_case++) {
        faults += replay(operating_case);
        sum += checksum_of_case(operating_case);
    }
    if (sum != TEST_CHECKSUM)
        printf("A number differs from those that were exported.\n");
    if (faults || sum != TEST_CHECKSUM) {
        printf("The self-test failed. %d commands differ.\n", faults);
        return 1;
    }
    printf("The self-test passed, on %d samples.\n", CONTROLLER_CASES * TEST_SAMPLES);
    return 0;
}
