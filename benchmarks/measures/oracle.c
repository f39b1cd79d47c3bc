/* Backward characteristics on a grid of squares, whole or cut along their rising diagonals.
 *
 * Positions are in grid units. In a square, (a, b) runs over [0, 1]², half 0 is a > b and half 1
 * is a < b. A square that is not cut uses half 0 alone.
 */
#include <math.h>

/* The backward velocity has coefficients of 1, a, b, a², ab and b². */
typedef struct { double velocity[2][6], reaction, source, present; } Cell;

/* So far, u at the starting point is gain + decay × (u here). */
typedef struct { int i, j, half; double x[2], decay, gain; } Path;

enum { LOST, BOUNDARY, INTERIOR, MOVING };

#define FORGOTTEN 1e-7  /* A decay at which the rest of the path no longer counts. */

/* The longest Runge–Kutta step, in cells and in radians of turn. */
static double stride;

static void elapse(Path *p, const Cell *cell, double time) {
    double lost = cell->reaction ? -expm1(-cell->reaction * time) : 0;
    p->gain += p->decay * cell->source * (cell->reaction ? lost / cell->reaction : time);
    p->decay *= 1 - lost;
}

/* The path stays in this cell for ever: it comes from a well, a wall or a stagnation point. */
static int stay(Path *p, const Cell *cell) {
    if (cell->reaction <= 0) return LOST;
    elapse(p, cell, INFINITY);
    return INTERIOR;
}

static void cross_side(Path *p, int axis, int direction) {
    *(axis ? &p->j : &p->i) += direction;
    p->x[axis] = direction < 0;
}

/* Without divergence, Pollock's two exponentials are reciprocal, so the path needs no time. */
static int follow_hyperbola(Path *p, const double speed[2], const double slope[2]) {
    for (int axis = 0; axis < 2; axis++) {
        double distance = (speed[axis] > 0) - p->x[axis];
        double final = speed[axis] + slope[axis] * distance;
        double x = p->x[1 - axis] + speed[1 - axis] * distance / final;
        if (final * speed[axis] > 0 && x > 0 && x < 1) {
            p->x[1 - axis] = x;
            cross_side(p, axis, speed[axis] > 0 ? 1 : -1);
            return 1;
        }
    }
    return 0;
}

/* Cross one rectangle by Pollock's formulas: each component is linear in its own coordinate. */
static int pollock(Path *p, const Cell *cell) {
    double time[2], speed[2], slope[2];
    for (int k = 0; k < 2; k++) {
        slope[k] = cell->velocity[k][1 + k];
        speed[k] = cell->velocity[k][0] + slope[k] * p->x[k];
    }
    int solenoidal = fabs(slope[0] + slope[1]) < 1e-8 * (fabs(speed[0]) + fabs(speed[1]));
    if (solenoidal && !cell->reaction && !cell->source && follow_hyperbola(p, speed, slope))
        return MOVING;
    for (int k = 0; k < 2; k++) {
        double uniform = ((speed[k] > 0) - p->x[k]) / speed[k], growth = slope[k] * uniform;
        if (speed[k] == 0 || growth <= -1 + 1e-13) time[k] = INFINITY;
        else time[k] = fabs(growth) < 1e-6 ? uniform * (1 - growth / 2) : log(1 + growth) / slope[k];
    }
    int axis = time[1] < time[0], other = 1 - axis;
    double t = time[axis], z = slope[other] * t;
    if (isinf(t)) return stay(p, cell);
    double moved = speed[other] * (fabs(z) < 1e-6 ? t * (1 + z / 2) : (exp(z) - 1) / slope[other]);
    double x = p->x[other] + moved;
    p->x[other] = x > 1 ? 1 : x > 0 ? x : 0;
    elapse(p, cell, t);
    cross_side(p, axis, speed[axis] > 0 ? 1 : -1);
    return MOVING;
}

static inline void velocity(const Cell *cell, double a, double b, double v[2]) {
    for (int k = 0; k < 2; k++) {
        const double *c = cell->velocity[k];
        v[k] = c[0] + a * (c[1] + c[3] * a + c[4] * b) + b * (c[2] + c[5] * b);
    }
}

/* One classical Runge–Kutta step. v is the velocity at x, before and after. */
static inline void advance(const Cell *cell, double x[2], double v[2], double dt) {
    double k2[2], k3[2], k4[2];
    velocity(cell, x[0] + dt / 2 * v[0], x[1] + dt / 2 * v[1], k2);
    velocity(cell, x[0] + dt / 2 * k2[0], x[1] + dt / 2 * k2[1], k3);
    velocity(cell, x[0] + dt * k3[0], x[1] + dt * k3[1], k4);
    for (int k = 0; k < 2; k++) x[k] += dt / 6 * (v[k] + 2 * (k2[k] + k3[k]) + k4[k]);
    velocity(cell, x[0], x[1], v);
}

/* The distance to a triangle's upright side, level side or diagonal. With one = 0, its rate. */
static inline double gap(int half, int side, const double x[2], double one) {
    if (side == 2) return half ? x[1] - x[0] : x[0] - x[1];
    return half == side ? one - x[side] : x[side];
}

static double longest_step(const Cell *cell, const double x[2], const double v[2]) {
    double speed = fabs(v[0]) + fabs(v[1]), change = 0;
    for (int k = 0; k < 2; k++) {
        const double *c = cell->velocity[k];
        change += fabs((c[1] + 2 * c[3] * x[0] + c[4] * x[1]) * v[0]
                       + (c[2] + c[4] * x[0] + 2 * c[5] * x[1]) * v[1]);
    }
    return fmin(stride * (speed * speed > change ? 1 / speed : speed / change), 1e200);
}

/* Cross one triangle. The last steps are Newton's method for the time of leaving. */
static int runge_kutta(Path *p, const Cell *cell) {
    double v[2], time = 0, caution = 1, *x = p->x;
    velocity(cell, x[0], x[1], v);
    double still = 1e-9 * (fabs(v[0]) + fabs(v[1]));
    for (int step = 0; step < 100 / stride && fabs(v[0]) + fabs(v[1]) > still; step++) {
        double longest = longest_step(cell, x, v), dt = caution * longest;
        int leaving = -1;
        for (int side = 0; side < 3; side++) {
            double rate = -gap(p->half, side, v, 0), distance = gap(p->half, side, x, 1);
            if (rate > 0 && distance < rate * dt) dt = distance / rate, leaving = side;
        }
        /* On a path that grazes a side, Newton's method may find no root, or cycle. */
        if (dt < 0) caution /= 2;
        int is_close = dt < 0 && gap(p->half, leaving, x, 1) > -1e-4;
        int grazes = dt < -longest || (is_close && caution < 0.1);
        if (leaving >= 0 && (fabs(dt) < 1e-4 * longest || grazes)) {
            if (grazes) dt = 0;
            x[0] += dt * v[0], x[1] += dt * v[1];
            elapse(p, cell, time + dt);
            if (leaving < 2) cross_side(p, leaving, p->half == leaving ? 1 : -1);
            p->half = 1 - p->half;
            return MOVING;
        }
        double start[2] = {x[0], x[1]}, initial[2] = {v[0], v[1]};
        /* Beside a wall, the speed can grow many times within a step. */
        for (advance(cell, x, v, dt); !(fabs(x[0] - start[0]) + fabs(x[1] - start[1]) < 2 * stride);) {
            for (int k = 0; k < 2; k++) x[k] = start[k], v[k] = initial[k];
            advance(cell, x, v, dt /= 2);
        }
        time += dt;
    }
    return stay(p, cell);
}

/* Trace n points. Each row of `ends` gets the end's two coordinates, decay, gain and status.
 * The cells on the way are marked in `visited`. */
void trace(int nx, int ny, int halves, const Cell *cells, int crossings, double step, long n,
           const double *points, double *ends, double *visited) {
    stride = step;
    for (; n--; points += 2, ends += 5) {
        Path p = {fmin(fmax(points[0], 0), nx - 1), fmin(fmax(points[1], 0), ny - 1), .decay = 1};
        p.x[0] = points[0] - p.i, p.x[1] = points[1] - p.j;
        p.half = halves == 2 && p.x[1] > p.x[0];
        int status = MOVING;
        for (int count = 0; status == MOVING; count++) {
            int inside = p.i >= 0 && p.i < nx && p.j >= 0 && p.j < ny;
            const Cell *cell = inside ? cells + (p.i * ny + p.j) * halves + p.half : 0;
            if (!inside || !cell->present) status = BOUNDARY;
            else if (p.decay < FORGOTTEN) status = INTERIOR;
            else if (count == crossings) status = stay(&p, cell);
            else {
                visited[cell - cells] = 1;
                status = halves == 2 ? runge_kutta(&p, cell) : pollock(&p, cell);
            }
        }
        ends[0] = p.i + p.x[0], ends[1] = p.j + p.x[1];
        ends[2] = p.decay, ends[3] = p.gain, ends[4] = status;
    }
}
