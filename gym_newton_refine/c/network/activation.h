/* The activation functions of policies/network.py, on a vector of units. */
#pragma once

#include "layer.h"

INLINE floats choose(ints condition, floats yes, floats no) {
  return (floats)((condition & (ints)yes) | (~condition & (ints)no));
}

INLINE floats clamp(floats z, float low, float high) {
  z = choose(z < low, low - (floats){0}, z);
  return choose(z > high, high - (floats){0}, z);
}

typedef struct {
  floats top, bottom;
} Ratio;

/* exp(z), by a (3, 3) Pade approximant. Callers fold its division into their own. */
INLINE Ratio exponential(floats z) {
  z = clamp(z, -30, 30);
  const floats shifted = z * 1.44269504f + ROUNDER; /* the power of two is in the low bits */
  const floats r = z - (shifted - ROUNDER) * 0.693147181f, r2 = r * r;
  const floats even = 1 + r2 * 0.1f, odd = r * (0.5f + r2 * (1.f / 120));
  return (Ratio){(floats)((bits)(even + odd) + ((bits)shifted << 23)), even - odd};
}

INLINE floats sigmoid(floats z) {
  const Ratio e = exponential(z);
  return e.top / (e.top + e.bottom);
}

/* A minimax ratio of polynomials in z and its square s, within 3e-7 of tanh until that is 1. */
#define TANH_END (8.2f * 8.2f)
#define TANH(z, s)                                                                               \
  (z *                                                                                           \
   (1 + s * (0.134313673f + s * (3.55578866e-3f + s * (2.16225271e-5f + s * 1.48200616e-8f)))) / \
   (1 + s * (0.467646927f + s * (0.0261048824f + s * (3.38497426e-4f + s * 8.36223705e-7f)))))

INLINE floats hyperbolic_tangent(floats z) {
  const floats s = z * z, sign = (floats)(((bits)z & 1u << 31) | (bits)(1 - (floats){0}));
  return choose(s > TANH_END, sign, TANH(z, s));
}

INLINE floats activation(const Layer *layer, int kind, floats z) {
  Ratio e;
  switch (kind) {
    case ACTIVATION_TANH:
      return hyperbolic_tangent(z);
    case ACTIVATION_CLIP:
      return clamp(z, layer->a, layer->b);
    case ACTIVATION_LEAKY_RELU:
      return choose(z > 0, z, layer->a * z);
    case ACTIVATION_ELU:
      e = exponential(z);
      return layer->b * choose(z > 0, z, layer->a * (e.top - e.bottom) / e.bottom);
    case ACTIVATION_SIGMOID:
      return sigmoid(z);
    case ACTIVATION_SILU:
      return z * sigmoid(z);
    case ACTIVATION_MISH:
      e = exponential(z);
      e.top *= e.top + 2 * e.bottom;
      return z * (e.top / (e.top + 2 * e.bottom * e.bottom));
    case ACTIVATION_GELU_TANH:
      return z * sigmoid(1.5957691216f * (z + 0.044715f * z * z * z));
    case ACTIVATION_SOFTPLUS:
      for (int i = 0; i < FLOATS; i++)
        if (layer->a * z[i] < 20) z[i] = log1pf(expf(layer->a * z[i])) / layer->a;
      return z;
    case ACTIVATION_GELU:
      for (int i = 0; i < FLOATS; i++) z[i] *= (1 + erff(z[i] * 0.707106781f)) / 2;
      return z;
    default:
      return z;
  }
}

static void activate(const Layer *layer, floats *z) {
  const int count = vectors_in(layer->outputs - layer->carried);
  if (layer->activation == ACTIVATION_TANH && LANES == 1) /* there is no vector unit */
    for (float *unit = (float *)z; unit < (float *)(z + count); unit++) {
      const float x = *unit, s = x * x;
      *unit = s > TANH_END ? copysignf(1, x) : TANH(x, s);
    }
  else if (layer->activation == ACTIVATION_TANH) /* the usual one gets a loop without the switch */
    for (int i = 0; i < count; i++) z[i] = activation(layer, ACTIVATION_TANH, z[i]);
  else if (layer->activation != ACTIVATION_IDENTITY)
    for (int i = 0; i < count; i++) z[i] = activation(layer, layer->activation, z[i]);
}
