/* ---- The quadratic programme ----
 *
 * Minimise |v|^2 subject to lower <= value + normals * v <= upper, by the dual active-set method of Goldfarb and
 * Idnani. v = 0 is the unconstrained optimum. The row that is broken most enters the active set, and any whose
 * multiplier falls to zero leaves it, until none is broken. The number of iterations is bounded.
 */

#define DEPENDENT 1e-22 /* the squared distance from the active normals' span at which a unit normal lies in it */

static double dot(const double *a, const double *b, int count)
{
    double sum = 0.0;
    for (int i = 0; i < count; i++)
        sum += a[i] * b[i];
    return sum;
}

/* By Newton's method, so that no library is needed. */
static double square_root(double square)
{
    double scale = 1.0;
    double root = 1.0;
    if (!(square > 0.0 && square < OPEN))
        return square;
    for (; square > 2.0; square *= 0.25)
        scale *= 2.0;
    for (; square < 0.5; square *= 4.0)
        scale *= 0.5;
    for (int i = 0; i < 6; i++)
        root = 0.5 * (root + square / root);
    return scale * root;
}

/* The row that lies furthest outside its bounds, or -1. */
static int most_broken(const law_numbers *law, const qp_work *work)
{
    int found = -1;
    double worst = 0.0;
    for (int row = 0; row < law->rows; row++) {
        const double below = work->lower[row] - work->value[row];
        const double above = work->value[row] - work->upper[row];
        const double distance = (below > above ? below : above) - law->tolerance[row];
        if (!work->is_active[row] && distance > worst) {
            found = row;
            worst = distance;
        }
    }
    return found;
}

/* Split a normal into its part along the basis and the direction across it, whose squared length is returned.
 * A second pass removes the round-off of the first. */
static double split_normal(qp_work *work, const double *normal, double sign)
{
    double across = 1.0;
    for (int i = 0; i < MPC_UNKNOWNS; i++) {
        work->direction[i] = sign * normal[i];
        work->along[i] = 0.0;
    }
    for (int pass = 0; pass < 2 && work->active > 0; pass++) {
        for (int j = 0; j < work->active; j++) {
            const double part = dot(work->basis[j], work->direction, MPC_UNKNOWNS);
            work->along[j] += part;
            for (int i = 0; i < MPC_UNKNOWNS; i++)
                work->direction[i] -= part * work->basis[j][i];
        }
        across = dot(work->direction, work->direction, MPC_UNKNOWNS);
    }
    return across;
}

/* The active row whose multiplier reaches zero first, or -1, and the step at which it does. */
static int first_to_leave(qp_work *work, double *step)
{
    int leaving = -1;
    *step = OPEN;
    for (int j = work->active - 1; j >= 0; j--) {
        double share = work->along[j];
        for (int i = j + 1; i < work->active; i++)
            share -= work->triangle[j][i] * work->share[i];
        share /= work->triangle[j][j];
        work->share[j] = share;
        if (share > 1e-13 && work->multiplier[j] / share < *step) {
            *step = work->multiplier[j] / share;
            leaving = j;
        }
    }
    return leaving;
}

static void rotate(double *first, double *second, int count, double cosine, double sine)
{
    for (int i = 0; i < count; i++) {
        const double a = first[i];
        first[i] = cosine * a + sine * second[i];
        second[i] = cosine * second[i] - sine * a;
    }
}

/* Remove a column from the triangle, and restore its shape by Givens rotations. */
static void deactivate(qp_work *work, int leaving)
{
    work->is_active[work->member[leaving]] = 0;
    work->active--;
    for (int j = leaving; j < work->active && j + 1 < MPC_UNKNOWNS; j++) {
        work->member[j] = work->member[j + 1];
        work->multiplier[j] = work->multiplier[j + 1];
        for (int i = 0; i <= j + 1; i++)
            work->triangle[i][j] = work->triangle[i][j + 1];
    }
    for (int j = leaving; j < work->active && j + 1 < MPC_UNKNOWNS; j++) {
        const double a = work->triangle[j][j];
        const double b = work->triangle[j + 1][j];
        const double length = square_root(a * a + b * b);
        rotate(&work->triangle[j][j], &work->triangle[j + 1][j], work->active - j, a / length, b / length);
        rotate(work->basis[j], work->basis[j + 1], MPC_UNKNOWNS, a / length, b / length);
    }
}

static void activate(qp_work *work, int row, double multiplier, double across)
{
    const int last = work->active++;
    const double length = square_root(across);
    for (int i = 0; i < MPC_UNKNOWNS; i++) {
        work->basis[last][i] = work->direction[i] / length;
        work->triangle[i][last] = work->along[i];
    }
    work->triangle[last][last] = length;
    work->member[last] = row;
    work->multiplier[last] = multiplier;
    work->is_active[row] = 1;
}

/* Leaves value + normals * v in place of the values. Returns 0 if there is no solution, or it is not found in time. */
static int solve_qp(const law_numbers *law, qp_work *work)
{
    int entering = -1;
    double sign = 0.0;
    double multiplier = 0.0;
    work->active = 0;
    for (int row = 0; row < law->rows; row++)
        work->is_active[row] = 0;

    for (long iteration = 0; iteration < 20L * (law->rows + MPC_UNKNOWNS + 8); iteration++) {
        if (entering < 0) {
            entering = most_broken(law, work);
            if (entering < 0)
                return dot(work->value, work->value, law->rows) < OPEN;
            sign = work->value[entering] < work->lower[entering] ? 1.0 : -1.0;
            multiplier = 0.0;
        }
        double step;
        const double across = split_normal(work, law->normals + entering * MPC_UNKNOWNS, sign);
        int leaving = first_to_leave(work, &step);
        if (across > DEPENDENT && work->active < MPC_UNKNOWNS) {
            const double bound = sign > 0.0 ? work->lower[entering] : work->upper[entering];
            const double gap = sign * (bound - work->value[entering]);
            if (leaving < 0 || gap <= step * across) {
                step = gap / across;
                leaving = -1;
            }
            for (int row = 0; row < law->rows; row++)
                work->value[row] += step * dot(law->normals + row * MPC_UNKNOWNS, work->direction, MPC_UNKNOWNS);
        } else if (leaving < 0) {
            return 0;
        }
        for (int j = 0; j < work->active; j++)
            work->multiplier[j] = clip(work->multiplier[j] - step * work->share[j], 0.0, OPEN);
        multiplier += step;

        if (leaving >= 0) {
            deactivate(work, leaving);
        } else {
            activate(work, entering, multiplier, across);
            entering = -1;
        }
    }
    return 0;
}
