/* The baseline for batches: the embedding system of laub-loomis, in equal steps of an explicit
 * Runge-Kutta method. Eight boxes share a vector, and all their steps are taken in the cache. */

#include <stddef.h>

enum { STATES = 7, ROWS = 2 * STATES, STAGES = 6, LANES = 8 };
typedef double Row[LANES];

static inline double least(double a, double b) { return a < b ? a : b; }
static inline double most(double a, double b) { return a > b ? a : b; }

/* The lower bounds come first. On its own face a state is a number, and the others are ranges. */
static inline void speeds(const Row *restrict y, Row *restrict out) {
  const Row *low = y, *high = y + STATES;
  for (int l = 0; l < LANES; l++) {
#define FACES(own, other, extreme, first)                                                    \
  out[first + 0][l] = 1.4 * own[2][l] - 0.9 * own[0][l];                                     \
  out[first + 1][l] = 2.5 * own[4][l] - 1.5 * own[1][l];                                     \
  out[first + 2][l] = 0.6 * own[6][l] - 0.8 * TIMES(own, other, extreme, 2, 1);              \
  out[first + 3][l] = 2 - 1.3 * TIMES(own, other, extreme, 3, 2);                            \
  out[first + 4][l] = 0.7 * own[0][l] - TIMES(own, other, extreme, 4, 3);                    \
  out[first + 5][l] = 0.3 * own[0][l] - 3.1 * own[5][l];                                     \
  out[first + 6][l] = 1.8 * own[5][l] - 1.5 * TIMES(own, other, extreme, 6, 1);
#define TIMES(own, other, extreme, i, j) extreme(own[i][l] * own[j][l], own[i][l] * other[j][l])
    FACES(low, high, most, 0)
    FACES(high, low, least, STATES)
  }
}

/* Moves `count` boxes in place, a multiple of LANES. Row `s` of `weights` gives the state after
 * stage `s`, and the last row that after the step. */
void advance(double *lower, double *upper, size_t count, const double *weights, double h, int steps) {
  for (size_t first = 0; first < count; first += LANES) {
    _Alignas(64) Row y[ROWS], z[ROWS], slopes[STAGES][ROWS];
    for (int l = 0; l < LANES; l++)
      for (int i = 0; i < STATES; i++) {
        z[i][l] = y[i][l] = lower[(first + l) * STATES + i];
        z[STATES + i][l] = y[STATES + i][l] = upper[(first + l) * STATES + i];
      }
    for (int step = 0; step < steps; step++) {
#pragma GCC unroll 6
      for (int s = 0; s < STAGES; s++) {
        speeds(z, slopes[s]);
        for (int i = 0; i < ROWS; i++)
          for (int l = 0; l < LANES; l++) {
            double sum = 0;
#pragma GCC unroll 6
            for (int k = 0; k <= s; k++) sum += weights[s * STAGES + k] * slopes[k][i][l];
            z[i][l] = y[i][l] + h * sum;
            if (s == STAGES - 1) y[i][l] = z[i][l];
          }
      }
    }
    for (int l = 0; l < LANES; l++)
      for (int i = 0; i < STATES; i++) {
        lower[(first + l) * STATES + i] = y[i][l];
        upper[(first + l) * STATES + i] = y[STATES + i][l];
      }
  }
}
