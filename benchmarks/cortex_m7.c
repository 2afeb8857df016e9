/* Count the instructions of each recorded step. Under `-icount shift=0`, QEMU's clock advances by a
 * nanosecond with each, and the board's SysTick counts at 25 MHz. */
#include <stdint.h>
#include <stdio.h>

#include "recorded.h"

#define SYSTICK ((volatile uint32_t *)0xE000E010) /* control, reload and count */
#define MASK 0xFFFFFF

static unsigned long since(uint32_t start) { return 40ul * ((start - SYSTICK[2]) & MASK); }

int main(void) {
  double action[QUADROTOR_ACTIONS];
  SYSTICK[1] = MASK;
  SYSTICK[0] = 5; /* on, from the processor's clock */
  uint32_t start = SYSTICK[2], turns = 500000;
  __asm__ volatile("1: subs %0, #1; bne 1b" : "+r"(turns));
  printf("%lu\n", since(start)); /* of a million, as a check of the method */

  for (const Recorded *step = EPISODE; step < EPISODE + STEPS; step++) {
    if (step->restarts) quadrotor_reset();
    start = SYSTICK[2];
    quadrotor_refine(step->observation, NULL, action);
    printf("%lu\n", since(start));
    quadrotor_set_applied(step->applied);
  }
  return 0;
}
