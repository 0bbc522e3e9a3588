/* Routines for probe.c. test_machine.py finds their numbers from the order of the table. */
.syntax unified
.thumb

.macro routine name
  .balign 16
  .type \name, %function
  .thumb_func
\name:
.endm

.section .rodata
.balign 4
.global routines
routines:
  .word sm_port_start
  .word start_timer
  .word count_ticks
  .word count_down
  .word read_flash
  .word long_loop
  .word conditional_flash_read
  .word conditional_across_pages
  .word jump_to_next
  .word sum_floats
  .word use_stack
  .word overflow_stack
  .word read_nowhere
  .word write_flash
  .word undefined
  .word jump_to_ram
  .word spin
  .word load_pair
three:
  .word 3, 3, 3, 3

.text
routine count_down
  subs r0, #1
  bne count_down
  bx lr

routine read_flash
  movw r1, #:lower16:three
  movt r1, #:upper16:three
1:
  ldm r1, {r2, r3}
  ldrb r2, [r1]
  subs r0, #1
  bne 1b
  bx lr

/* 4,096 B, twice the cache. */
routine long_loop
  .rept 2045
  adds r1, #1
  .endr
  subs r0, #1
  bne.w long_loop
  bx lr

routine conditional_flash_read
  movw r1, #:lower16:three
  movt r1, #:upper16:three
  movs r2, #0
1:
  cmp r0, r0
  itte eq
  ldreq r3, [r1]
  addeq r2, r3
  addne r2, #100
  b 2f
2:
  adds r2, #1
  adds r2, #1
  adds r2, #1
  subs r0, #1
  bne 1b
  mov r0, r2
  bx lr

/* The emulator ends a block at each page, here in the middle of an IT block. */
routine conditional_across_pages
  movs r2, #0
  b 1f
  .balign 4096
  .space 4090
1:
  cmp r0, r0
  itete eq
  addeq r2, #1
  addne r2, #100
  addeq r2, #2
  addne r2, #100
  subs r0, #1
  bne 1b
  mov r0, r2
  bx lr

routine jump_to_next
  b 1f
1:
  subs r0, #1
  bne jump_to_next
  bx lr

routine sum_floats
  movs r1, #0
  vmov s0, r1
  vmov.f32 s1, #1.0
1:
  vadd.f32 s0, s0, s1
  subs r0, #1
  b 2f
2:
  bne 1b
  vcvt.u32.f32 s0, s0
  vmov r0, s0
  bx lr

routine use_stack
  sub sp, r0
  str r0, [sp]
  add sp, r0
  bx lr

routine overflow_stack
  push {r4, lr}
  bl overflow_stack
  .size overflow_stack, . - overflow_stack

routine read_nowhere
  movs r0, #0
  ldr r0, [r0]
  bx lr
  .size read_nowhere, . - read_nowhere

routine write_flash
  mov r1, pc
  str r0, [r1]
  bx lr
  .size write_flash, . - write_flash

routine undefined
  udf #0
  .size undefined, . - undefined

routine jump_to_ram
  add r0, sp, #1
  bx r0
  .size jump_to_ram, . - jump_to_ram

routine spin
  vsqrt.f32 s0, s0
  b spin
  .size spin, . - spin

routine load_pair
  add r0, sp
  mov r3, #0x30000
1:
  ldrd r1, r2, [r0]
  subs r3, #1
  bne 1b
  bx lr
  .size load_pair, . - load_pair
