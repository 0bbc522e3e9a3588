/* Selects the Cortex-M4's instruction set, and defines the macros that the assembly files share. Not for C.
 * In those files, `.w` and `.balign` keep 32-bit instructions within words, since a load stalls before code that
 * straddles them. */
// clang-format off

#ifndef __ARM_ARCH_PROFILE
  .arch armv7e-m
#endif
  .syntax unified
  .thumb
  .fpu fpv4-sp-d16

/* Begins a global function, in a section of its own so that the linker can drop it. */
.macro function name
  .section .text.\name, "ax", %progbits
  .global \name
  .type \name, %function
  .balign 4
  .thumb_func
\name:
.endm

/* Loads the address of a label in Thumb code. */
.macro code_address register, label
  movw \register, #:lower16:\label + 1
  movt \register, #:upper16:\label + 1
.endm
