/* Start a program on QEMU's MPS2 AN500 board. It prints and exits through semihosting. */
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

extern char data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];
void initialise_monitor_handles(void);
int main(void);

void reset(void) {
  *(volatile uint32_t *)0xE000ED88 |= 0xF << 20; /* CPACR: turn the FPU on */
  __asm__ volatile("dsb; isb");
  memcpy(data_start, data_image, data_end - data_start);
  memset(bss_start, 0, bss_end - bss_start);
  initialise_monitor_handles();
  const int code = main();
  fflush(stdout);
  _exit(code);
}

static void fault(void) { _exit(2); }

__attribute__((section(".vectors"), used)) static const struct {
  char *stack;
  void (*handlers[3])(void); /* reset, NMI and hard fault */
} VECTORS = {stack_top, {reset, fault, fault}};
