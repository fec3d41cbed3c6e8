/* Checks the layers and the set-up against the test vectors. Exits with 0 if all agree. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "vectors.h"

enum { M = UM_USERS, N = UM_ANTENNAS };

static int failures;

static void fail(int channel, const char *what)
{
    printf("channel %d: %s\n", channel, what);
    failures++;
}

static int is_same(const um_state *state, const um_test_state *expected)
{
    return !memcmp(state->field, expected->field, sizeof state->field)
        && !memcmp(state->z, expected->z, sizeof state->z)
        && !memcmp(state->dual, expected->dual, sizeof state->dual);
}

/* From the stored tables, every bit of every layer must agree. */
static void check_layers(int channel, const um_test *test)
{
    static um_state state;
    static um_signs signs[UM_TEST_VECTORS * N];
    for (int vector = 0; vector < UM_TEST_VECTORS; vector++) {
        um_start(&test->tables, test->symbols + vector * M, &state);
        for (int done = 0; done <= UM_LAYERS; done++) {
            if (!is_same(&state, &test->states[vector][done])) {
                printf("vector %d after %d layers, ", vector, done);
                fail(channel, "the state differs");
                break;
            }
            if (done < UM_LAYERS) um_step(&test->tables, done, &state);
        }
    }
    int status = um_precode(&test->tables, test->symbols, UM_TEST_VECTORS, &state, signs);
    if (status != UM_OK || memcmp(signs, test->signs, sizeof signs)) fail(channel, "the signs differ");
}

/* Floats round differently on each machine, so an entry may be off by one, or by 1e-5 of itself. */
static void check_set_up(int channel, const um_test *test)
{
#define NEAR(entry) \
    if (fabs((double)tables.entry - test->tables.entry) > 1 + 1e-5 * fabs((double)tables.entry)) \
        differs = "the set-up differs in " #entry
    static um_channel work;
    static um_tables tables;
    const char *differs = NULL;
    if (um_set_up(test->h, test->power, &work, &tables) == UM_BAD_INPUT) differs = "the set-up refuses it";
    for (int m = 0; m < M; m++) {
        for (int n = 0; n < N; n++) {
            NEAR(forward[m][n].re); NEAR(forward[m][n].im);
            NEAR(backward[n][m].re); NEAR(backward[n][m].im);
        }
        for (int k = 0; k < M; k++) { NEAR(whitener[m][k].re); NEAR(whitener[m][k].im); }
        NEAR(forward_scale[m]); NEAR(backward_scale[m]); NEAR(weight[m]);
        NEAR(leakage[m]); NEAR(dual_weight[m]);
    }
    for (int k = 0; k < UM_LAYERS; k++) {
        for (int n = 0; n < N; n++) { NEAR(own[k][n]); NEAR(gain[k][n]); }
        NEAR(layers[k].extrapolation); NEAR(layers[k].retention); NEAR(layers[k].offset);
        NEAR(layers[k].damping); NEAR(layers[k].radial_step); NEAR(layers[k].radial_memory);
        NEAR(layers[k].tangential_memory); NEAR(layers[k].frozen_step); NEAR(layers[k].frozen_push);
        NEAR(layers[k].field_memory); NEAR(layers[k].momentum); NEAR(layers[k].step);
    }
    NEAR(scales.pinning); NEAR(scales.own_gain); NEAR(scales.common_gain);
    NEAR(scales.rms_unit); NEAR(scales.least_overlap);
    if (tables.scales.forward_shift != test->tables.scales.forward_shift
        || tables.scales.backward_shift != test->tables.scales.backward_shift)
        differs = "the set-up differs in its shifts";
    if (differs) fail(channel, differs);
}

int main(void)
{
    for (int channel = 0; channel < UM_TEST_CHANNELS; channel++) {
        check_layers(channel, &um_tests[channel]);
        check_set_up(channel, &um_tests[channel]);
    }
    printf("%s: %d channels, %d vectors each, %d layers.\n", failures ? "FAILED" : "Passed",
           UM_TEST_CHANNELS, UM_TEST_VECTORS, UM_LAYERS);
    printf("Bytes: um_tables %lu, um_state %lu, um_channel %lu.\n", (unsigned long)sizeof(um_tables),
           (unsigned long)sizeof(um_state), (unsigned long)sizeof(um_channel));
    return failures != 0;
}
