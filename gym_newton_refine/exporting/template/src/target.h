/* How the step is built here: for one environment, on the vectors that every such processor has. */
#pragma once

#if defined(__SSE2__) || defined(__aarch64__)
#define LANES 2
#else
#define LANES 1
#endif
#define FLOATS @FLOATS@ /* the weights are in the order for this */
#define MEMBERS 1
#define SLOPE float

#define HORIZON @HORIZON@
#define HAS_CORRECTED @HAS_CORRECTED@ /* a second model, which plans with what is found */
