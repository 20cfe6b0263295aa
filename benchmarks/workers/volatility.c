/* A bootstrap filter for stochastic volatility alone, vectorised by hand: the speed to aim at.
 *
 * It computes the log-likelihood and nothing else, and trusts its numbers to stay in range.
 * Particles past n in the last vector are computed and never read.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef __AVX512F__
#define W 8
#else
#define W 4
#endif
#define LANES for (int k = 0; k < W; k++)
#define LN2 0.6931471805599453
#define ONE 0x3FF0000000000000u

typedef double real __attribute__((vector_size(8 * W)));
typedef uint64_t word __attribute__((vector_size(8 * W)));
typedef struct { word a, b, c, d; } stream;

static uint64_t split_mix(uint64_t *state) {
    uint64_t z = *state += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return z ^ z >> 31;
}

/* xoshiro256+ in each lane. */
static inline word next(stream *s) {
    word out = s->a + s->d, t = s->b << 17;
    s->c ^= s->a, s->d ^= s->b, s->b ^= s->c, s->a ^= s->d, s->c ^= t;
    s->d = s->d << 45 | s->d >> 19;
    return out;
}

static inline real unit(word bits) { return (real)(bits >> 12 | ONE) - (1 - 0x1p-53); }

static inline real vector_exp(real x) {
    real shifted = x * (1 / LN2) + (0x1.8p52 + 1023);
    real r = x - (shifted - (0x1.8p52 + 1023)) * LN2, z = r * r;
    real even = 1 + z * (1. / 2 + z * (1. / 24 + z * (1. / 720 + z * (1. / 40320 + z * (1. / 3628800)))));
    real odd = 1 + z * (1. / 6 + z * (1. / 120 + z * (1. / 5040 + z * (1. / 362880 + z * (1. / 39916800)))));
    return (even + r * odd) * (real)((word)shifted << 52);
}

static inline real vector_log(real x) {
    const uint64_t root_half = 0x3FE6A09E667F3BCDu;
    word moved = (word)x + (ONE - root_half);
    real power = (real)(moved >> 52 | 0x4330000000000000u) - (0x1p52 + 1023);
    real m = (real)((moved & 0xFFFFFFFFFFFFFu) + root_half), s = (m - 1) / (m + 1), z = s * s, q = z * z;
    real even = 2 + q * (2. / 5 + q * (2. / 9 + q * (2. / 13 + q * (2. / 17))));
    real odd = 2. / 3 + q * (2. / 7 + q * (2. / 11 + q * (2. / 15)));
    return power * LN2 + s * (even + z * odd);
}

/* Box and Muller's pair, from an angle within pi/4 of zero that is then doubled and reflected. */
static inline void normals(stream *s, real *first, real *second) {
    real radius = -2 * vector_log(unit(next(s)));
    LANES radius[k] = sqrt(radius[k]);
    word bits = next(s);
    real a = (unit(bits) - 0.5) * (M_PI / 2), z = a * a;
    real sine = a * (1 - z * (1. / 6 - z * (1. / 120 - z * (1. / 5040 - z * (1. / 362880 - z * (1. / 39916800 - z * (1. / 6227020800)))))));
    real cosine = 1 - z * (1. / 2 - z * (1. / 24 - z * (1. / 720 - z * (1. / 40320 - z * (1. / 3628800 - z * (1. / 479001600))))));
    *first = radius * 2 * sine * cosine;
    *second = (real)((word)(radius * (1 - 2 * sine * sine)) ^ (bits >> 11) << 63);
}

double log_likelihood(const double *y, int64_t steps, int64_t n, int64_t seed,
                      double mu, double rho, double sigma) {
    int64_t groups = (n + 2 * W - 1) / (2 * W) * 2, size = groups * sizeof(real);
    real *memory = aligned_alloc(sizeof(real), 3 * size);
    real *x = memory, *parents = x + groups, *weights = parents + groups;
    int32_t *marks = calloc(n + 2, sizeof(int32_t));
    uint64_t state = seed;
    stream s;
    LANES s.a[k] = split_mix(&state), s.b[k] = split_mix(&state), s.c[k] = split_mix(&state), s.d[k] = split_mix(&state);
    LANES for (int64_t g = 0; g < groups; g++) parents[g][k] = mu;

    double total = 0;
    for (int64_t t = 0; t < steps; t++) {
        double sd = t ? sigma : sigma / sqrt(1 - rho * rho), square = y[t] * y[t];
        /* The density is largest at x = log(y^2), so no pass has to look for the peak. */
        double peak = -0.5 * (log(square + 1e-100) + 1);
        for (int64_t g = 0; g < groups; g += 2) {
            real z[2];
            normals(&s, z, z + 1);
            for (int h = 0; h < 2; h++) x[g + h] = mu * (1 - rho) + rho * parents[g + h] + sd * z[h];
        }
        for (int64_t g = 0; g < groups; g++) weights[g] = -0.5 * (x[g] + square * vector_exp(-x[g])) - peak;
        for (int64_t g = 0; g < groups; g++) {
            real floor = {0}, value = weights[g];
            word low = (word)(value < -700);
            weights[g] = vector_exp((real)(((word)value & ~low) | ((word)(floor - 700) & low)));
        }
        double *w = (double *)weights, *from = (double *)x, *to = (double *)parents, sum = 0;
        for (int64_t i = n; i < groups * W; i++) w[i] = 0;
        real sums = {0};
        for (int64_t g = 0; g < groups; g++) sums += weights[g];
        LANES sum += sums[k];
        total += peak + log(sum / n) - 0.5 * log(2 * M_PI);

        /* Systematic resampling with no branch: mark first children, then fill the gaps. */
        double scale = n / sum, edge = (split_mix(&state) >> 11) * 0x1p-53;
        memset(marks, 0, n * sizeof(int32_t));
        for (int64_t i = 0; i < n; i++) {
            double step = w[i] * scale;
            marks[(int64_t)edge] = i, edge += step;
        }
        for (int32_t i = 0, parent = 0; i < n; i++) parent = marks[i] > parent ? marks[i] : parent, to[i] = from[parent];
    }
    free(memory), free(marks);
    return total;
}
