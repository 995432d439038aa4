/* ---- Arithmetic ---- */

#include <float.h>

#if DBL_MANT_DIG < 53
#error "This controller needs a double of 64 bits."
#endif
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Compile without -ffast-math, which would let a bad reading pass as a number."
#endif

#define OPEN 1e300 /* a limit that is not there */
#define BAD 1e30   /* no real value is this large */
#define FADING 0.9 /* the share of a balance that is left after each sample */

/* False for NaN too, with which every comparison fails. */
static int is_usable(double value)
{
    return value > -BAD && value < BAD;
}

static double clip(double value, double low, double high)
{
    return value < low ? low : value > high ? high : value;
}

#ifdef SELF_TEST
/* The sum of the numbers' bits, in which a change to any one of them shows. */
static unsigned long long checksum(const double *numbers, int count)
{
    unsigned long long sum = 0;
    for (int i = 0; i < count; i++) {
        union { double number; unsigned long long bits; } same;
        same.number = numbers[i];
        sum += same.bits;
    }
    return sum;
}

static unsigned long long checksum_of_integers(const int *numbers, int count)
{
    unsigned long long sum = 0;
    for (int i = 0; i < count; i++) {
        const double number = numbers[i];
        sum += checksum(&number, 1);
    }
    return sum;
}
#endif
