/* The set-up's first half, in floats: the whitener, the users' targets, and the layers' scalars. */
#include <math.h>

#include "network.h"

enum { M = UM_USERS, N = UM_ANTENNAS };
enum { COHERENCE, DROWNED, NOISY, GIVEN_UP, SPREAD, ALIKE, NOISY_SPREAD, NOISY_ALIKE, ALL_FEATURES };

static double clamped(double x, double low, double high) { return fmin(fmax(x, low), high); }
static double softplus(double x) { return fmax(x, 0) + log1p(exp(-fabs(x))); }
static double squared(um_complex a) { return a.re * a.re + a.im * a.im; }
static um_complex scaled(um_complex a, double factor) { return (um_complex){a.re * factor, a.im * factor}; }
static um_complex conjugate(um_complex a) { return (um_complex){a.re, -a.im}; }

/* sum + a b */
static um_complex add_product(um_complex sum, um_complex a, um_complex b)
{
    return (um_complex){sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

/* Writes Hn and the rows' norms, in units of the peak that it returns. A silent user's are zero. */
static double unit_rows(const um_complex *h, um_channel *channel, double norms[M])
{
    double peak = 1e-300;
    for (long at = 0; at < (long)M * N; at++) peak = fmax(peak, fmax(fabs(h[at].re), fabs(h[at].im)));
    for (int m = 0; m < M; m++, h += N) {
        double energy = 0;
        for (int n = 0; n < N; n++) energy += squared(scaled(h[n], 1 / peak));
        norms[m] = sqrt(energy);
        for (int n = 0; n < N; n++)
            channel->rows[m][n] = scaled(scaled(h[n], 1 / peak), norms[m] > UM_SILENT ? 1 / norms[m] : 0);
    }
    return peak;
}

/* Writes G = Hn Hn^H in place of the whitener, and a bound on its norm. Returns the coherence,
 * which is the log of how much more alike the users are than i.i.d. ones. */
static double gram_matrix(um_channel *channel, double *norm_bound)
{
    double energy = 0;
    *norm_bound = 1;
    for (int m = 0; m < M; m++) {
        double row_sum = 0;
        for (int k = 0; k < M; k++) {
            um_complex sum = {0, 0};
            for (int n = 0; n < N; n++) sum = add_product(sum, channel->rows[m][n], conjugate(channel->rows[k][n]));
            channel->whitener[m][k] = sum;
            energy += squared(sum);
            row_sum += sqrt(squared(sum));
        }
        *norm_bound = fmax(*norm_bound, row_sum);
    }
    return clamped(log((fmax(energy / M - 1, 0) * N + 1) / M), 0, UM_LARGEST_COHERENCE);
}

/* In place, by Gauss-Jordan. A positive definite matrix needs no pivoting, and its pivots are real. */
static void invert(um_complex matrix[M][M])
{
    for (int i = 0; i < M; i++) {
        double pivot = matrix[i][i].re;
        matrix[i][i] = (um_complex){1, 0};
        for (int k = 0; k < M; k++) matrix[i][k] = scaled(matrix[i][k], 1 / pivot);
        for (int m = 0; m < M; m++) {
            if (m == i) continue;
            um_complex factor = scaled(matrix[m][i], -1);
            matrix[m][i] = (um_complex){0, 0};
            for (int k = 0; k < M; k++) matrix[m][k] = add_product(matrix[m][k], factor, matrix[i][k]);
        }
    }
}

/* The targets that minimise the users' summed error rate, and three features of the SNR.
 * With an equal share of the power, a user's squared margin would be rho noise variances. The best
 * is about log(1 + level rho^2), and Newton's method finds the level that spends all the power. */
static void share_power(um_channel *channel, const double ridge[M], const double variance[M],
                        double log_sharpness, double features[ALL_FEATURES])
{
    double wiener_gain[M], rho[M], mean_rho = 0;
    for (int m = 0; m < M; m++) {
        double diagonal = channel->whitener[m][m].re;
        wiener_gain[m] = fmax(1 - ridge[m] * diagonal, UM_LEAST_WIENER_GAIN);
        double log_rho = log_sharpness - log(variance[m] * diagonal / wiener_gain[m]);
        rho[m] = exp(clamped(log_rho, -UM_LARGEST_LOG_SNR, UM_LARGEST_LOG_SNR));
        mean_rho += rho[m] / M;
    }
    double lowest = -log(mean_rho), log_level = lowest;
    for (int turn = 0; turn < UM_WATER_STEPS; turn++) {
        double spent = 0, slope = 0;
        for (int m = 0; m < M; m++) {
            double exponent = 2 * log(rho[m]) + log_level;
            spent += softplus(exponent) / rho[m] / M;
            slope += 1 / (1 + exp(-exponent)) / rho[m] / M;
        }
        log_level = fmax(log_level - log(spent) * spent / slope, lowest);
    }
    for (int m = 0; m < M; m++) {
        double margin_squared = softplus(2 * log(rho[m]) + log_level);
        channel->weight[m] = sqrt(variance[m] * margin_squared + UM_SILENT * UM_SILENT) / wiener_gain[m];
        features[DROWNED] += UM_DROWNED_KNEE / (UM_DROWNED_KNEE + margin_squared) / M;
        features[NOISY] += UM_NOISY_KNEE / (UM_NOISY_KNEE + margin_squared) / M;
        features[GIVEN_UP] += (1 - wiener_gain[m]) / M;
    }
}

/* The relative deviation of the power that a vector needs. */
static double spread(const um_channel *channel)
{
    double mean = 0, variance = 0;
    for (int m = 0; m < M; m++) {
        double own = channel->whitener[m][m].re * channel->weight[m] * channel->weight[m];
        mean += own;
        variance -= (2 - UM_KURTOSIS) * own * own;
        for (int k = 0; k < M; k++)
            variance += squared(scaled(channel->whitener[m][k], channel->weight[m] * channel->weight[k]));
    }
    return sqrt(fmax(variance, 0)) / fmax(mean, UM_SILENT);
}

/* Writes P Hn, the mean amplitude, and how far each antenna's leverage is above the mean. */
static void whiten_rows(um_channel *channel, double stagger)
{
    double energy = 0, mean = 0;
    for (int n = 0; n < N; n++) {
        double leverage = 0;
        for (int m = 0; m < M; m++) {
            um_complex sum = {0, 0};
            for (int k = 0; k < M; k++) sum = add_product(sum, channel->whitener[m][k], channel->rows[k][n]);
            channel->whitened[m][n] = sum;
            energy += squared(scaled(sum, channel->weight[m]));
            leverage += channel->rows[m][n].re * sum.re + channel->rows[m][n].im * sum.im;
        }
        channel->leverage[n] = leverage;
        mean += leverage / N;
    }
    channel->mean_amplitude = 1 / fmax(sqrt(energy / (2 * N)), UM_SILENT);
    for (int n = 0; n < N; n++) {
        double excess = channel->leverage[n] / fmax(mean, UM_SILENT) - 1;
        double turn = fmod(n * UM_GOLDEN_RATIO, 1) - 0.5;
        channel->leverage[n] = excess / sqrt(1 + 4 * excess * excess) + stagger * turn;
    }
}

static void set_steps(um_channel *channel, const double features[ALL_FEATURES])
{
#define ADD(name) step->name += (float)features[at] * um_weights_steps[1 + at][layer].name
    for (int layer = 0; layer < UM_LAYERS; layer++) {
        um_step_weights *step = &channel->steps[layer];
        *step = um_weights_steps[0][layer];
        for (int at = 0; at < UM_FEATURES; at++) {
            ADD(extrapolation); ADD(growth); ADD(offset); ADD(damping); ADD(radial_step);
            ADD(radial_memory); ADD(tangential_memory); ADD(log_step); ADD(push); ADD(field_memory);
            ADD(momentum); ADD(frozen_step); ADD(frozen_push); ADD(leverage_step); ADD(leverage_push);
        }
    }
}

void um_whiten(const um_complex *h, double power, um_channel *channel)
{
#define START(name) (um_weights_start[0].name + coherence * um_weights_start[1].name)
#define NOISE(name) (um_weights_noise[0].name + coherence * um_weights_noise[1].name)
    double norms[M], ridge[M], variance[M], norm_bound, features[ALL_FEATURES] = {0};
    double peak = unit_rows(h, channel, norms);
    double coherence = features[COHERENCE] = gram_matrix(channel, &norm_bound);
    channel->gain = exp(START(log_gain));
    channel->pinning = clamped(START(pinning), 0, 1);
    channel->common = clamped(START(common), 0, 1);

    /* P blends (G + ridge)^-1 with a scaled identity. The power adds each user's noise to the ridge. */
    for (int m = 0; m < M; m++) {
        double norm = norms[m] * peak, load = (double)M / N;
        double inverse_snr = UM_USES_POWER ? M / fmax(power * norm * norm, 1e-300) : 0;
        inverse_snr = clamped(inverse_snr, UM_LEAST_INVERSE_SNR, UM_LARGEST_INVERSE_SNR);
        ridge[m] = UM_USES_POWER ? exp(NOISE(log_ridge)) * inverse_snr : 0;
        variance[m] = inverse_snr + exp(NOISE(log_distortion)) * load * load;
        channel->leakage[m] = NOISE(leakage) * ridge[m];
        channel->weight[m] = 1 / fmax(norms[m], UM_SILENT);
        channel->whitener[m][m].re += exp(START(log_ridge)) + ridge[m];
    }
    invert(channel->whitener);
    if (UM_USES_POWER) {
        double log_sharpness = NOISE(log_sharpness) + log(2 * UM_HALF_DISTANCE * UM_HALF_DISTANCE);
        share_power(channel, ridge, variance, log_sharpness, features);
    }
    double energy = 0;
    for (int m = 0; m < M; m++) {
        for (int k = 0; k < M; k++) channel->whitener[m][k] = scaled(channel->whitener[m][k], 1 - START(blend));
        channel->whitener[m][m].re += START(blend) / (norm_bound + ridge[m]);
        if (norms[m] <= UM_SILENT) channel->weight[m] = 0;
        energy += channel->weight[m] * channel->weight[m];
    }
    for (int m = 0; m < M && energy > 0; m++) channel->weight[m] *= sqrt(M / energy);

    features[SPREAD] = fmax(spread(channel) - UM_USUAL_SPREAD, 0);
    features[ALIKE] = fmax(coherence - UM_USUAL_COHERENCE, 0) / 2;
    features[NOISY_SPREAD] = features[NOISY] * features[SPREAD];
    features[NOISY_ALIKE] = features[NOISY] * features[ALIKE];
    set_steps(channel, features);
    whiten_rows(channel, START(stagger));
}
