/* Steady diffusion through a random medium, by finite differences:
 *
 *     -(a u')' = 1 on (0, 1),   u(0) = u(1) = 0,   log a(x) = sum_k xi_k cos(k pi x) / k
 *
 * Usage: elliptic CELLS XI_1 XI_2 ...        It prints the integral of u.
 * Build: cc -O2 -o elliptic elliptic.c -lm
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

static double conductivity(double x, const double *xi, int terms) {
    const double pi = acos(-1.0);
    double sum = 0;
    for (int k = 1; k <= terms; k++) sum += xi[k - 1] * cos(k * pi * x) / k;
    return exp(sum);
}

int main(int argc, char **argv) {
    long cells = argc > 1 ? atol(argv[1]) : 0;
    if (cells < 2) {
        fprintf(stderr, "usage: elliptic CELLS XI_1 XI_2 ..., with 2 cells or more\n");
        return 2;
    }
    int terms = argc - 2;
    double *xi = malloc((terms + 1) * sizeof *xi);
    double *ratio = calloc(cells, sizeof *ratio), *load = calloc(cells, sizeof *load);
    if (!xi || !ratio || !load) {
        fprintf(stderr, "no memory for %ld cells\n", cells);
        return 1;
    }
    for (int k = 0; k < terms; k++) xi[k] = atof(argv[k + 2]);

    /* The Thomas algorithm. Elimination leaves u[i] = load[i] + ratio[i] u[i + 1]. */
    double h = 1.0 / cells, left = conductivity(h / 2, xi, terms);
    for (long i = 1; i < cells; i++) {
        double right = conductivity((i + 0.5) * h, xi, terms);
        double pivot = left * (1 - ratio[i - 1]) + right;
        ratio[i] = right / pivot;
        load[i] = (h * h + left * load[i - 1]) / pivot;
        left = right;
    }
    double u = 0, integral = 0;
    for (long i = cells - 1; i > 0; i--) {
        u = load[i] + ratio[i] * u;
        integral += h * u;
    }
    printf("cells = %ld\nintegral = %.17g\n", cells, integral);
    return 0;
}
