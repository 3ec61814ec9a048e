/* The twin of oracle_service/predictors/learned/hazards.py, as loops that the compiler vectorises.
 *
 * Each entry point is compiled twice: for the portable baseline and, on x86-64, for AVX2. Both give
 * the very same bits, so a seed's result does not depend on the processor. That holds because no
 * sum is reordered, no multiplication is fused, and exp and log are computed here.
 */

#include <math.h>
#include <stdint.h>
#include <string.h>

enum {
    FEATURES = 15,
    HIDDEN = 32,
    SPANS = 20,
    SPLIT = FEATURES * HIDDEN, /* Where the second layer begins. Its last row is the bias. */
    WEIGHTS = SPLIT + (HIDDEN + 1) * SPANS,
    ROW = 16,          /* The features, padded to whole vectors. */
    PADDED_SPANS = 24, /* Likewise. */
    BLOCK = 8,         /* Keys that are answered together. */
    BATCH = 128,       /* Samples in a step of training. */
};

#define INLINE static inline __attribute__((always_inline))
#define MAX_LOG_HAZARD 5.0f
#define MAX_GRADIENT 4.0f
#define LEAST_EXPONENT -30.0f /* Smaller values would lead to denormals, which are slow. */
#define LEAST_SURVIVAL 1e-15f
#define LN_2 0.69314718f

/* In the order of a saved model. */
typedef struct {
    float weights[WEIGHTS], average[WEIGHTS], mean[WEIGHTS], square[WEIGHTS];
} Model;

/* A feature is log(raw) * scale + shift. */
typedef struct {
    float scale[ROW], shift[ROW];
} Scaling;

/* What one step of training is given. The rest is its working memory. */
typedef struct {
    float features[BATCH][ROW], watched[BATCH], returned[BATCH];
    float rate, averaging;
    int last_seen_span;
    float hidden[BATCH][HIDDEN], error[BATCH][PADDED_SPANS], hidden_error[BATCH][HIDDEN];
} Step;

/* Both give `limit` if `x` is NaN. */
INLINE float at_most(float x, float limit) { return x < limit ? x : limit; }
INLINE float at_least(float x, float limit) { return x > limit ? x : limit; }

INLINE float span_end(int span) { return (float)(32 << span); }
INLINE float span_start(int span) { return span ? (float)(16 << span) : 0.0f; }

/* For x up to 80: a power of two, times the Taylor series of what is left. */
INLINE float exponential(float x) {
    x = at_least(x, LEAST_EXPONENT);
    int32_t biased = (int32_t)(x * (1 / LN_2) + 127.5f), bits = biased << 23;
    float power, rest = x - (float)(biased - 127) * LN_2;
    memcpy(&power, &bits, sizeof power);
    float tail = 1 / 6.0f + rest * (1 / 24.0f + rest * (1 / 120.0f + rest * (1 / 720.0f)));
    return power * (1 + rest * (1 + rest * (0.5f + rest * tail)));
}

/* For a positive, normal x: the exponent, plus the series of 2 atanh for a mantissa near 1. */
INLINE float logarithm(float x) {
    const int32_t half_root_two = 0x3f3504f3;
    int32_t bits;
    memcpy(&bits, &x, sizeof bits);
    int32_t exponent = (bits - half_root_two) >> 23;
    bits -= exponent << 23;
    memcpy(&x, &bits, sizeof x);
    float ratio = (x - 1) / (x + 1), square = ratio * ratio;
    float series = 2 + square * (2 / 3.0f + square * (2 / 5.0f + square * (2 / 7.0f)));
    return (float)exponent * LN_2 + ratio * series;
}

/* Four floats fill a vector of the baseline, and eight one of AVX2. They need no alignment. */
typedef float Four __attribute__((vector_size(16), aligned(4), may_alias));
typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));

/* out[rows][columns] = a[rows][inner] * b[inner][columns], where `a` has the given strides.
 * It keeps the sums of a tile of `out` in registers: TILE rows, and `width` columns. */
#define DEFINE_PRODUCT(name, Lanes, TILE)                                                          \
    INLINE void name(float *out, const float *a, int row_stride, int inner_stride, const float *b, \
                     int rows, int inner, int columns, int width) {                                \
        enum { LANES = sizeof(Lanes) / sizeof(float) };                                            \
        for (int row = 0; row < rows; row += TILE)                                                 \
            for (int column = 0; column < columns; column += width) {                              \
                Lanes sums[TILE][3] = {{{0}}};                                                     \
                for (int k = 0; k < inner; k++)                                                    \
                    for (int r = 0; r < TILE; r++)                                                 \
                        for (int v = 0; v < width / LANES; v++)                                    \
                            sums[r][v] += a[(row + r) * row_stride + k * inner_stride] *           \
                                          ((const Lanes *)(b + k * columns + column))[v];          \
                for (int r = 0; r < TILE; r++)                                                     \
                    for (int v = 0; v < width / LANES; v++)                                        \
                        ((Lanes *)(out + (row + r) * columns + column))[v] = sums[r][v];           \
            }                                                                                      \
    }
DEFINE_PRODUCT(narrow_product, Four, 4)
DEFINE_PRODUCT(wide_product, Eight, 4)

/* `rows` is a multiple of 4, and `columns` is 8, 24 or 32. */
INLINE void product(int wide, float *out, const float *a, int row_stride, int inner_stride,
                    const float *b, int rows, int inner, int columns) {
    if (wide)
        wide_product(out, a, row_stride, inner_stride, b, rows, inner, columns,
                     columns == 32 ? 16 : columns);
    else
        narrow_product(out, a, row_stride, inner_stride, b, rows, inner, columns, 8);
}

INLINE void rectify(float *values, int count) {
    for (int i = 0; i < count; i++) values[i] = at_least(values[i], 0);
}

INLINE void make_features(const Scaling *restrict scaling, float *restrict row) {
    for (int i = 0; i < ROW; i++)
        row[i] = logarithm(row[i]) * scaling->scale[i] + scaling->shift[i];
}

/* The waits of BLOCK keys, from their features. A vector's lanes are the keys. */
INLINE void answer(int wide, const Model *model, const float *rows, int first_span, float *waits) {
    const float *second = model->average + SPLIT, *bias = second + HIDDEN * SPANS;
    float features[FEATURES][BLOCK], hidden[HIDDEN][BLOCK], outputs[SPANS][BLOCK];
    for (int feature = 0; feature < FEATURES; feature++)
        for (int key = 0; key < BLOCK; key++) features[feature][key] = rows[key * ROW + feature];
    product(wide, *hidden, model->average, 1, HIDDEN, *features, HIDDEN, FEATURES, BLOCK);
    rectify((float *)hidden, HIDDEN * BLOCK);
    product(wide, *outputs, second, 1, SPANS, *hidden, SPANS, HIDDEN, BLOCK);
    for (int span = 0; span < SPANS; span++)
        for (int key = 0; key < BLOCK; key++) outputs[span][key] += bias[span];

    /* The chances to return within each span, and not to. Either may be tiny. */
    float returns[SPANS * BLOCK], stays[SPANS * BLOCK];
    for (int i = 0; i < SPANS * BLOCK; i++) {
        float hazard = exponential(at_most(((float *)outputs)[i], MAX_LOG_HAZARD));
        float series = hazard * (1 - hazard * (0.5f - hazard * (1 / 6.0f)));
        stays[i] = exponential(-hazard);
        returns[i] = hazard < 0.03f ? series : 1 - stays[i];
    }

    float survival[BLOCK], held[BLOCK], hits[BLOCK], best[BLOCK];
    for (int key = 0; key < BLOCK; key++)
        survival[key] = 1, held[key] = 0, hits[key] = 1e-6f, best[key] = INFINITY;
    for (int span = 0; span < SPANS; span++) {
        float half_width = (span_end(span) - span_start(span)) / 2;
        float too_short = span < first_span ? INFINITY : 0;
#pragma GCC unroll 1 /* Or it is unrolled before it can be vectorised. */
        for (int key = 0; key < BLOCK; key++) {
            float after = at_least(survival[key] * stays[span * BLOCK + key], LEAST_SURVIVAL);
            held[key] += (survival[key] + after) * half_width;
            hits[key] += survival[key] * returns[span * BLOCK + key];
            survival[key] = after;
            best[key] = at_most(held[key] / hits[key] + too_short, best[key]);
        }
    }
    memcpy(waits, best, sizeof best);
}

/* Turns the network's outputs, in `step->error`, into the slope of the loss at each. */
INLINE void find_errors(Step *restrict step, const float *restrict bias) {
    float starts[PADDED_SPANS], ends[PADDED_SPANS], over_widths[PADDED_SPANS];
    for (int span = 0; span < PADDED_SPANS; span++) {
        starts[span] = span_start(span);
        ends[span] = span < SPANS ? span_end(span) : 0;
        over_widths[span] = span < SPANS ? 1 / (ends[span] - starts[span]) : 0;
    }
    for (int sample = 0; sample < BATCH; sample++) {
        float watched = step->watched[sample], returned = step->returned[sample];
        float *error = step->error[sample];
        for (int span = 0; span < PADDED_SPANS; span++) {
            float exposure = at_most(at_least((watched - starts[span]) * over_widths[span], 0), 1);
            float hazard = exponential(at_most(error[span] + bias[span], MAX_LOG_HAZARD));
            int is_within = (starts[span] < watched) & (watched <= ends[span]);
            error[span] = at_most(hazard * exposure, MAX_GRADIENT) - (is_within ? returned : 0);
        }
    }
}

INLINE void find_gradient(int wide, const Model *model, Step *step, float *gradient) {
    float second[HIDDEN + 1][PADDED_SPANS] = {{0}}, transposed[SPANS][HIDDEN];
    for (int unit = 0; unit <= HIDDEN; unit++)
        memcpy(second[unit], model->weights + SPLIT + unit * SPANS, SPANS * sizeof(float));
    for (int span = 0; span < SPANS; span++)
        for (int unit = 0; unit < HIDDEN; unit++) transposed[span][unit] = second[unit][span];

    float *features = (float *)step->features, *hidden = (float *)step->hidden;
    float *error = (float *)step->error, *hidden_error = (float *)step->hidden_error;
    product(wide, hidden, features, ROW, 1, model->weights, BATCH, FEATURES, HIDDEN);
    rectify(hidden, BATCH * HIDDEN);
    product(wide, error, hidden, HIDDEN, 1, (float *)second, BATCH, HIDDEN, PADDED_SPANS);
    find_errors(step, second[HIDDEN]);
    product(wide, hidden_error, error, PADDED_SPANS, 1, (float *)transposed, BATCH, SPANS, HIDDEN);
    for (int i = 0; i < BATCH * HIDDEN; i++) hidden_error[i] *= hidden[i] > 0 ? 1.0f : 0.0f;

    /* The padding feature's row lands where the second layer's slopes are written next. */
    product(wide, gradient, features, 1, ROW, hidden_error, ROW, BATCH, HIDDEN);
    float slopes[HIDDEN + 1][PADDED_SPANS] = {{0}};
    product(wide, (float *)slopes, hidden, 1, HIDDEN, error, HIDDEN, BATCH, PADDED_SPANS);
    for (int sample = 0; sample < BATCH; sample++)
        for (int span = 0; span < PADDED_SPANS; span++)
            slopes[HIDDEN][span] += step->error[sample][span];
    for (int unit = 0; unit <= HIDDEN; unit++)
        memcpy(gradient + SPLIT + unit * SPANS, slopes[unit], SPANS * sizeof(float));
}

/* A step of Adam. */
INLINE void learn(int wide, Model *restrict model, Step *restrict step) {
    float change[WEIGHTS], rate = step->rate, averaging = step->averaging;
    find_gradient(wide, model, step, change);
    for (int i = 0; i < WEIGHTS; i++) {
        float gradient = change[i] + 1e-12f;
        model->mean[i] += (gradient - model->mean[i]) * 0.1f;
        model->square[i] += (gradient * gradient - model->square[i]) * 0.01f;
        change[i] = model->mean[i] / (sqrtf(model->square[i]) + 1e-3f) * rate;
    }
    for (float *row = change + SPLIT; row < change + WEIGHTS; row += SPANS)
        for (int span = step->last_seen_span + 1; span < SPANS; span++)
            row[span] = row[step->last_seen_span];
    for (int i = 0; i < WEIGHTS; i++) {
        model->weights[i] -= change[i];
        model->average[i] += (model->weights[i] - model->average[i]) * averaging;
    }
}

/* Four counts that fade with half-lives of 2^7, 2^10, 2^13 and 2^16 get a request after `gap`. */
static void count_request(float *counts, float gap) {
    static const float fading[4] = {-LN_2 / 128, -LN_2 / 1024, -LN_2 / 8192, -LN_2 / 65536};
#pragma GCC unroll 1
    for (int i = 0; i < 4; i++) counts[i] = 1 + counts[i] * exponential(gap * fading[i]);
}

/* The twin of `Decay.waits` and `Blend.answers`, for BLOCK keys. `waits[0]` is the network's. */
typedef struct {
    float decays[2], weights[2], prior, stretch, shares[2];
    float counts[2][BLOCK], ages[BLOCK], waits[3][BLOCK], blended[BLOCK];
} Answers;

static void blend_with_rates(Answers *a) {
#pragma GCC unroll 1
    for (int key = 0; key < BLOCK; key++) {
        float fast = a->counts[0][key] * exponential(-a->ages[key] * a->decays[0]);
        float slow = a->counts[1][key] * exponential(-a->ages[key] * a->decays[1]) + a->prior;
        a->waits[1][key] = 2 / (fast * a->weights[0] + slow * a->weights[1]);
        a->waits[2][key] = 1 / (slow * a->weights[1]);
        float scale = a->stretch / a->waits[0][key];
        float change = a->shares[0] * logarithm(a->waits[1][key] * scale) +
                       a->shares[1] * logarithm(a->waits[2][key] * scale);
        a->blended[key] = a->waits[0][key] * exponential(change);
    }
}

typedef struct {
    void (*make_features)(const Scaling *, float *row);
    void (*answer)(const Model *, const float *rows, int first_span, float *waits);
    void (*learn)(Model *, Step *);
} Network;

#define DEFINE_NETWORK(name, wide, TARGET)                                                         \
    TARGET static void name##_features(const Scaling *s, float *row) { make_features(s, row); }    \
    TARGET static void name##_answer(const Model *m, const float *rows, int span, float *waits) {  \
        answer(wide, m, rows, span, waits);                                                        \
    }                                                                                              \
    TARGET static void name##_learn(Model *m, Step *step) { learn(wide, m, step); }                \
    static const Network name = {name##_features, name##_answer, name##_learn};

DEFINE_NETWORK(baseline_network, 0, )

#ifdef __x86_64__
DEFINE_NETWORK(avx2_network, 1, __attribute__((target("avx2"))))
static Network widest_network(void) {
    return __builtin_cpu_supports("avx2") ? avx2_network : baseline_network;
}
#else
static Network widest_network(void) { return baseline_network; }
#endif
